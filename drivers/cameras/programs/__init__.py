"""Programs that `launched.py` starts. They import nothing of ours, because another Python may run them."""

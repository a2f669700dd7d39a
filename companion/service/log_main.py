"""Starts the log process. Apart from it, so that the classes that it is sent have one name on both sides."""

from companion.service.log_worker import main

if __name__ == "__main__":
    main()

/* Preloaded, this answers V4L2's requests as a side-by-side USB 2 camera would, on a plain file.
 * It uses the kernel's own header, so it checks the layouts in v4l2_modes.py. Each frame is the content of the file
 * that is named for its format and size, such as MJPG-1280x480. Every fifth JPEG is lost on the bus. */
#define _GNU_SOURCE
#include <errno.h>
#include <linux/videodev2.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { BUFFER_BYTES = 1 << 22, MODES = 5 };
static const struct mode { unsigned format, width, height, rates[3]; } modes[MODES] = {
    {V4L2_PIX_FMT_YUYV, 640, 480, {30, 15}},
    {V4L2_PIX_FMT_YUYV, 1280, 480, {10, 5}},
    {V4L2_PIX_FMT_MJPEG, 640, 480, {60, 30}},
    {V4L2_PIX_FMT_MJPEG, 1280, 480, {60, 30, 10}},
    {V4L2_PIX_FMT_MJPEG, 2560, 720, {30}},
};
static const struct mode *mode = modes;
static unsigned rate = 30, buffers, frames;
static long long start_us;

static const struct mode *nearest(const struct v4l2_pix_format *wanted) {
    const struct mode *found = modes;
    for (const struct mode *each = modes + MODES; each-- > modes;)
        if (each->format == wanted->pixelformat && (found = each)->width == wanted->width) break;
    return found;
}

static int dequeue(int fd, struct v4l2_buffer *buffer) {
    static char data[BUFFER_BYTES], name[32];
    sprintf(name, "%.4s-%ux%u", (const char *)&mode->format, mode->width, mode->height);
    FILE *file = fopen(name, "rb");
    if (!file) return -1;
    buffer->bytesused = fread(data, 1, sizeof data, file);
    fclose(file);
    if (mode->format == V4L2_PIX_FMT_MJPEG && frames % 5 == 4) memset(data, 0, 200);
    if (!frames) {
        struct timespec now;
        clock_gettime(CLOCK_MONOTONIC, &now);
        start_us = now.tv_sec * 1000000LL + now.tv_nsec / 1000;
    }
    /* A frame is stamped with its number and the rate, so that the test can tell the rate from the stamps. */
    long long stamp_us = start_us - 1000 + frames * rate;
    buffer->timestamp = (struct timeval){stamp_us / 1000000, stamp_us % 1000000};
    buffer->index = frames++ % buffers;
    buffer->length = BUFFER_BYTES;
    return pwrite(fd, data, buffer->bytesused, (off_t)buffer->index * BUFFER_BYTES) < 0 ? -1 : 0;
}

static int answer(int fd, unsigned request, void *argument) {
    struct v4l2_fmtdesc *description = argument;
    struct v4l2_frmsizeenum *size = argument;
    struct v4l2_frmivalenum *interval = argument;
    struct v4l2_pix_format *format = &((struct v4l2_format *)argument)->fmt.pix;
    struct v4l2_fract *period = &((struct v4l2_streamparm *)argument)->parm.capture.timeperframe;
    struct v4l2_buffer *buffer = argument;
    unsigned count = 0;
    switch (request) {
    case VIDIOC_QUERYCAP:
        ((struct v4l2_capability *)argument)->capabilities = V4L2_CAP_VIDEO_CAPTURE | V4L2_CAP_STREAMING;
        return 0;
    case VIDIOC_ENUM_FMT:
        description->pixelformat = description->index ? V4L2_PIX_FMT_MJPEG : V4L2_PIX_FMT_YUYV;
        return description->index < 2 && description->type == V4L2_BUF_TYPE_VIDEO_CAPTURE ? 0 : -1;
    case VIDIOC_ENUM_FRAMESIZES:
        for (const struct mode *each = modes; each < modes + MODES; each++)
            if (each->format == size->pixel_format && count++ == size->index) {
                size->type = V4L2_FRMSIZE_TYPE_DISCRETE;
                size->discrete = (struct v4l2_frmsize_discrete){each->width, each->height};
                return 0;
            }
        return -1;
    case VIDIOC_ENUM_FRAMEINTERVALS: {
        const struct mode *of = nearest(&(struct v4l2_pix_format){interval->width, 0, interval->pixel_format});
        if (interval->index > 2 || !of->rates[interval->index]) return -1;
        interval->type = V4L2_FRMIVAL_TYPE_DISCRETE;
        interval->discrete = (struct v4l2_fract){1, of->rates[interval->index]};
        return 0;
    }
    case VIDIOC_S_FMT:
        mode = nearest(format);
        rate = mode->rates[0];
        /* fall through */
    case VIDIOC_G_FMT:
        *format = (struct v4l2_pix_format){mode->width, mode->height, mode->format, V4L2_FIELD_NONE, 2 * mode->width,
                                           2 * mode->width * mode->height};
        return 0;
    case VIDIOC_S_PARM:
        for (int each = 0; each < 3 && mode->rates[each]; each++)
            if (abs((int)(mode->rates[each] - period->denominator)) < abs((int)(rate - period->denominator)))
                rate = mode->rates[each];
        /* fall through */
    case VIDIOC_G_PARM:
        *period = (struct v4l2_fract){1, rate};
        return 0;
    case VIDIOC_REQBUFS:
        buffers = ((struct v4l2_requestbuffers *)argument)->count;
        frames = 0;
        return ftruncate(fd, (off_t)buffers * BUFFER_BYTES);
    case VIDIOC_QUERYBUF:
        buffer->length = BUFFER_BYTES;
        buffer->m.offset = buffer->index * BUFFER_BYTES;
        return 0;
    case VIDIOC_DQBUF:
        return dequeue(fd, buffer);
    default:
        return request == VIDIOC_QBUF || request == VIDIOC_STREAMON || request == VIDIOC_STREAMOFF ? 0 : -1;
    }
}

int ioctl(int fd, unsigned long request, void *argument) {
    if (_IOC_TYPE(request) != 'V') return syscall(SYS_ioctl, fd, request, argument);
    int result = answer(fd, request, argument);
    errno = result ? EINVAL : 0;
    return result;
}

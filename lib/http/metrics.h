/* Prometheus's text format, version 0.0.4. A family's samples must follow it directly. */
#ifndef VKW_HTTP_METRICS_H
#define VKW_HTTP_METRICS_H

#include "lib/util/buffer.h"

#define VKW_METRICS_TYPE "text/plain; version=0.0.4; charset=utf-8"
/* Names and values in turn. A value may be any text. */
#define VKW_LABELS(...) ((const char *const[]){__VA_ARGS__, NULL})

struct vkw_metrics {
    struct vkw_buffer *out;
    const char *prefix; /* of every name */
    const char *family;
};

/* A name that ends in "_total" is a counter's, and any other a gauge's. `name` is borrowed until
 * the next family. */
void vkw_metrics_family(struct vkw_metrics *metrics, const char *name, const char *help);
/* `labels` may be NULL. */
void vkw_metrics_sample(struct vkw_metrics *metrics, const char *const *labels, double value);
/* A family of one sample. */
void vkw_metrics_single(struct vkw_metrics *metrics, const char *name, const char *help,
                        double value);

#endif

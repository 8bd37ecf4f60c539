#include "lib/http/metrics.h"

#include "lib/util/text.h"

void vkw_metrics_family(struct vkw_metrics *metrics, const char *name, const char *help)
{
    const char *suffix = strrchr(name, '_');
    bool counter = suffix && strcmp(suffix, "_total") == 0;
    metrics->family = name;
    vkw_buffer_printf(metrics->out, "# HELP %s%s %s\n# TYPE %s%s %s\n", metrics->prefix, name, help,
                      metrics->prefix, name, counter ? "counter" : "gauge");
}

static void write_label(struct vkw_buffer *out, const char *name, const char *value)
{
    struct vkw_text printable = vkw_text_printable(value);
    vkw_buffer_printf(out, "%s=\"", name);
    for (const char *at = printable.text; *at; at++) {
        if (*at == '\\' || *at == '"')
            vkw_buffer_byte(out, '\\');
        vkw_buffer_byte(out, (uint8_t)*at);
    }
    vkw_buffer_byte(out, '"');
}

void vkw_metrics_sample(struct vkw_metrics *metrics, const char *const *labels, double value)
{
    vkw_buffer_printf(metrics->out, "%s%s", metrics->prefix, metrics->family);
    for (const char *const *pair = labels; pair && pair[0]; pair += 2) {
        vkw_buffer_byte(metrics->out, pair == labels ? '{' : ',');
        write_label(metrics->out, pair[0], pair[1]);
    }
    vkw_buffer_printf(metrics->out, "%s %.15g\n", labels ? "}" : "", value);
}

void vkw_metrics_single(struct vkw_metrics *metrics, const char *name, const char *help,
                        double value)
{
    vkw_metrics_family(metrics, name, help);
    vkw_metrics_sample(metrics, NULL, value);
}

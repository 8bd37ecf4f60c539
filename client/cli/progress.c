#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "client/cli/cli.h"
#include "lib/util/clock.h"

#define REDRAW_US 100000
#define ESTIMATE_AFTER_US 300000
#define BAR_WIDTH 24

static struct {
    struct vkw_text stage;
    uint64_t began_us;
    uint64_t began_at; /* what was done already then, which says nothing about speed */
    uint64_t shown;
    uint64_t shown_us;
    bool drawn;
} state;

static struct vkw_text amount(uint64_t value)
{
    if (strcmp(state.stage.text, "download") == 0 || strcmp(state.stage.text, "upload") == 0)
        return vkw_text_size(value);
    struct vkw_text text;
    snprintf(text.text, sizeof text.text, "%" PRIu64, value);
    return text;
}

static void draw_bar(const char *app, uint64_t done, uint64_t total, uint64_t left_us)
{
    VKW_AUTO(vkw_buffer) line = {0};
    vkw_buffer_printf(&line, "%s ", state.stage.text);
    if (total) {
        double share = (double)VKW_MIN(done, total) / (double)total;
        for (int i = 0; i < BAR_WIDTH; i++)
            vkw_buffer_printf(&line, "%s%c", i ? "" : "[",
                              i < (int)(share * BAR_WIDTH) ? '#' : '-');
        vkw_buffer_printf(&line, "] %3d%% %s/", (int)(share * 100), amount(done).text);
    }
    vkw_buffer_printf(&line, "%s", amount(total ? total : done).text);
    if (left_us)
        vkw_buffer_printf(&line, ", %s left", vkw_text_duration(left_us).text);
    if (*app)
        vkw_buffer_printf(&line, "  %s", CLI_TEXT(app));
    struct winsize window = {0};
    ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
    if (!line.failed)
        fprintf(stderr, "\r%.*s\033[K", window.ws_col ? window.ws_col - 1 : 79, (char *)line.data);
    state.drawn = true;
}

static void print_line(const char *stage, const char *app, uint64_t done, uint64_t total,
                       uint64_t left_us)
{
    json_object *out = json_object_new_object();
    vkw_json_text(out, "stage", stage);
    if (*app)
        vkw_json_text(out, "app", app);
    vkw_json_number(out, "done", done);
    vkw_json_number(out, "total", total);
    if (left_us)
        vkw_json_number(out, "seconds_left", (left_us + 999999) / 1000000);
    vkw_json_print(out);
}

static const char *style(const struct cli *cli)
{
    const char *terminal = getenv("TERM");
    if (cli->progress)
        return cli->progress;
    return isatty(STDERR_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0) ? "bar" : "none";
}

void cli_progress(const struct cli *cli, const char *stage, const char *app, uint64_t done,
                  uint64_t total)
{
    uint64_t now = vkw_now_us();
    struct vkw_text name = vkw_text_printable(stage);
    if (strcmp(name.text, state.stage.text) != 0 || done < state.began_at) {
        state.stage = name;
        state.began_us = now;
        state.began_at = done;
    } else if (done == state.shown || (now - state.shown_us < REDRAW_US && done != total)) {
        return;
    }
    state.shown = done;
    state.shown_us = now;
    uint64_t left_us = 0;
    if (done > state.began_at && total > done && now - state.began_us > ESTIMATE_AFTER_US) {
        double each = (double)(now - state.began_us) / (double)(done - state.began_at);
        left_us = (uint64_t)VKW_MIN(each * (double)(total - done), 1e15);
    }
    if (strcmp(style(cli), "json") == 0)
        print_line(stage, app, done, total, left_us);
    else if (strcmp(style(cli), "bar") == 0)
        draw_bar(app, done, total, left_us);
}

void cli_progress_end(void)
{
    if (state.drawn)
        fputs("\r\033[K", stderr);
    state.drawn = false;
}

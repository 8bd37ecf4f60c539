/* Reads archives as one recording of cli->app, and sends the daemon their recipes. They are parsed
 * here, with the user's rights and not the daemon's. */
#ifndef VKW_CLIENT_CLI_IMPORTER_H
#define VKW_CLIENT_CLI_IMPORTER_H

#include "client/cli/cli.h"
#include "lib/foz/foz.h"

/* Starts as {cli}. */
struct importer {
    struct cli *cli;
    /* Results. */
    struct vkw_foz_counts counts;
    uint64_t added;
    uint64_t files;
    uint64_t refused;
    uint64_t problem_count;
    json_object *problems;

    struct vkw_foz_reader *reader;
    struct vkw_arena arena; /* of the batch */
    Vkw__Submit batch;
    size_t batch_bytes;
    unsigned in_flight;
    bool has_profiles; /* the daemon offered some */
};

/* Stores what is not empty of the title and the note, and gives what the daemon knows of the app,
 * until the next call. All of that is empty for a new app, and from an older daemon. */
enum vkw_code importer_ask(struct cli *cli, const char *title, struct vkw_bytes note,
                           const Vkw__Imported **known, struct vkw_error *err);

enum vkw_code importer_start(struct importer *importer, const Vkw__Imported *known,
                             struct vkw_error *err);
void importer_finish(struct importer *importer);
/* A file that is no archive is a problem, and does not keep the others from being imported. */
enum vkw_code importer_add(struct importer *importer, const char *path, enum vkw_foz_source source,
                           struct vkw_error *err);
/* When it returns, all is on the daemon's disk. */
enum vkw_code importer_run(struct importer *importer, struct vkw_error *err);

/* "read 2 pipelines ...", and the same as fields. */
struct vkw_text importer_summary(const struct importer *importer);
void importer_describe(const struct importer *importer, json_object *out);

/* Appends the paths of the files in a folder and below, each with its NUL. */
enum vkw_code importer_list_folder(const char *folder, struct vkw_buffer *paths,
                                   struct vkw_error *err);
// NOLINTBEGIN(bugprone-macro-parentheses): `path` is being declared.
#define IMPORTER_EACH_PATH(path, paths)                                                            \
    for (const char *path = (const char *)(paths).data;                                            \
         path && path < (const char *)(paths).data + (paths).size; path += strlen(path) + 1)
// NOLINTEND(bugprone-macro-parentheses)

/* import_steam.c */
enum vkw_code import_steam(struct cli *cli, struct vkw_error *err);

#endif

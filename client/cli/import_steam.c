/* vkwarm import --steam. The daemon keeps a note of what was read for each game, so that the note
 * goes when the game's recipes do. */
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#include "client/cli/importer.h"
#include "lib/steam/library.h"
#include "lib/util/log.h"

#define NOTE_VERSION 1
#define NOTE_FILES_MAX 65536
#define ARCHIVES_FOLDER "fozpipelinesv"

/* Followed by a stamp of 8 bytes for each file. */
struct import_note {
    uint8_t version;
    uint8_t skipped; /* a new file may have the parts that were missing */
    uint8_t guessed; /* from `profiles`, so others are a reason to read again */
    uint8_t unused[5];
    uint64_t profiles;
};

struct steam_game {
    struct vkw_buffer paths;
    struct vkw_buffer stamps; /* one for each path */
    struct vkw_map read_before;
    struct importer importer;
};

static void steam_game_finish(struct steam_game *game)
{
    vkw_buffer_finish(&game->paths);
    vkw_buffer_finish(&game->stamps);
    vkw_map_finish(&game->read_before);
    importer_finish(&game->importer);
}

/* The rest of a game's folder is drivers' caches and videos, which are large and always change. */
static enum vkw_code list_archives(void *paths, const char *folder, const char *name,
                                   struct vkw_error *err)
{
    if (strncmp(name, ARCHIVES_FOLDER, strlen(ARCHIVES_FOLDER)) != 0)
        return VKW_OK;
    return importer_list_folder(vkw_path("%s/%s", folder, name).text, paths, err);
}

static enum vkw_code list_files(struct steam_game *game,
                                const struct vkw_steam_libraries *libraries, uint32_t id,
                                struct vkw_error *err)
{
    /* A game that was moved can leave recordings in both libraries. */
    for (size_t i = 0; i < libraries->count; i++) {
        struct vkw_path folder = vkw_path("%s/shadercache/%u", libraries->folders[i], id);
        struct stat status;
        if (stat(folder.text, &status) == 0 && S_ISDIR(status.st_mode))
            VKW_TRY(vkw_folder_each(folder.text, list_archives, &game->paths, err));
    }
    IMPORTER_EACH_PATH(path, game->paths)
    {
        struct stat status = {0};
        stat(path, &status);
        const int64_t facts[] = {status.st_size, status.st_mtim.tv_sec, status.st_mtim.tv_nsec,
                                 status.st_ctim.tv_sec, status.st_ctim.tv_nsec};
        uint64_t stamp = vkw_checksum(facts, sizeof facts, vkw_checksum(path, strlen(path), 0));
        vkw_buffer_append(&game->stamps, &stamp, sizeof stamp);
    }
    return game->stamps.failed ? vkw_fail_memory(err) : VKW_OK;
}

static uint64_t profiles_checksum(const Vkw__Imported *known)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < known->n_profiles; i++)
        sum = vkw_checksum(known->profiles[i].data, known->profiles[i].len, sum);
    return sum;
}

/* Gives a note of zeros if nothing counts as read. */
static struct import_note recall(struct steam_game *game, const Vkw__Imported *known)
{
    struct import_note note = {0};
    if (known->note.len >= sizeof note)
        memcpy(&note, known->note.data, sizeof note);
    if (note.version != NOTE_VERSION || cli_option(game->importer.cli, "again") ||
        (note.guessed && note.profiles != profiles_checksum(known)))
        return (struct import_note){0};
    for (size_t at = sizeof note; at + sizeof(uint64_t) <= known->note.len; at += sizeof(uint64_t))
        vkw_map_put(&game->read_before, known->note.data + at, NULL);
    return note;
}

static enum vkw_code add_files(struct steam_game *game, bool read_before,
                               enum vkw_foz_source source, struct vkw_error *err)
{
    const uint64_t *stamp = (const void *)game->stamps.data;
    IMPORTER_EACH_PATH(path, game->paths)
    if ((vkw_map_get(&game->read_before, stamp++) != NULL) == read_before)
        VKW_TRY(importer_add(&game->importer, path, source, err));
    return VKW_OK;
}

static enum vkw_code read_changes(struct steam_game *game, const Vkw__Imported *known,
                                  struct vkw_error *err)
{
    struct importer *importer = &game->importer;
    struct import_note note = recall(game, known);
    VKW_TRY(importer_start(importer, known, err));
    VKW_TRY(add_files(game, false, VKW_FOZ_FOUND, err));
    if (!importer->files)
        return VKW_OK;
    bool again = note.skipped || note.guessed;
    VKW_TRY(add_files(game, true, again ? VKW_FOZ_FOUND : VKW_FOZ_READ_BEFORE, err));
    VKW_TRY(importer_run(importer, err));

    /* A file that could not be read is tried, and reported, each time. */
    if (importer->refused)
        return VKW_OK;
    VKW_TRY(importer_ask(importer->cli, "", VKW_BYTES(NULL, 0), &known, err));
    note =
        (struct import_note){NOTE_VERSION, importer->counts.skipped != 0,
                             importer->counts.guessed != 0, .profiles = profiles_checksum(known)};
    VKW_AUTO(vkw_buffer) bytes = {0};
    vkw_buffer_append(&bytes, &note, sizeof note);
    vkw_buffer_append(&bytes, game->stamps.data,
                      VKW_MIN(game->stamps.size, NOTE_FILES_MAX * sizeof(uint64_t)));
    return bytes.failed ? vkw_fail_memory(err)
                        : importer_ask(importer->cli, "", VKW_VIEW(bytes), &known, err);
}

struct steam_totals {
    json_object *out;
    json_object *games;
    uint64_t read;
    uint64_t unchanged;
};

static void report_game(struct steam_totals *totals, const struct importer *importer,
                        const char *title, const char *error)
{
    static const char *const summed[] = {"pipelines", "modules", "skipped", "repeated",
                                         "added",     "files",   "guessed"};
    json_object *item = vkw_json_item(totals->games);
    vkw_json_text(item, "app", importer->cli->app);
    vkw_json_text(item, "title", title);
    importer_describe(importer, item);
    if (error)
        vkw_json_text(item, "error", error);
    for (size_t i = 0; i < VKW_COUNT(summed); i++)
        vkw_json_number(totals->out, summed[i],
                        vkw_json_get_number(totals->out, summed[i]) +
                            vkw_json_get_number(item, summed[i]));
    cli_progress_end();
    if (error)
        vkw_log(VKW_LOG_ERROR, "%s%s%s: %s", importer->cli->app, *title ? " " : "", title, error);
    else if (!importer->cli->json && (importer->files || importer->refused))
        printf("%s%s%s: %s\n", importer->cli->app, *title ? " " : "", title,
               importer_summary(importer).text);
}

static enum vkw_code import_game(struct cli *cli, const struct vkw_steam_libraries *libraries,
                                 uint32_t id, struct steam_totals *totals, struct vkw_error *err)
{
    VKW_AUTO(steam_game) game = {.read_before = VKW_SET(uint64_t), .importer = {cli}};
    struct vkw_text title = vkw_steam_title(libraries, id);
    const Vkw__Imported *known;
    /* A game that has only been played gets its title too. */
    VKW_TRY(importer_ask(cli, title.text, VKW_BYTES(NULL, 0), &known, err));
    if (known->disabled)
        return VKW_OK;
    enum vkw_code code = list_files(&game, libraries, id, err);
    if (code == VKW_OK && !game.paths.size)
        return VKW_OK;
    if (code == VKW_OK)
        code = read_changes(&game, known, err);
    if (code == VKW_CANCELLED || code == VKW_UNAVAILABLE)
        return code;
    report_game(totals, &game.importer, title.text, code ? err->message : NULL);
    if (code) {
        /* Replies to its last batches may be on their way. */
        vkw_client_finish(&cli->client);
        cli->status = CLI_FAILED;
    } else {
        ++*(game.importer.files || game.importer.refused ? &totals->read : &totals->unchanged);
    }
    return game.importer.files ? importer_ask(cli, title.text, VKW_BYTES(NULL, 0), &known, err)
                               : VKW_OK;
}

static enum vkw_code choose_libraries(const struct cli *cli, struct vkw_steam_libraries *libraries,
                                      struct vkw_error *err)
{
    for (char **path = cli->arguments.operands; *path; path++)
        if (!vkw_steam_add_library(libraries, *path))
            return vkw_fail(err, VKW_NOT_FOUND,
                            "%s is no Steam library: it has no steamapps folder", *path);
    if (!cli->arguments.operand_count)
        vkw_steam_find_libraries(libraries);
    if (!libraries->count)
        return vkw_fail(err, VKW_NOT_FOUND,
                        "found no Steam library; name the folder that holds steamapps");
    return VKW_OK;
}

enum vkw_code import_steam(struct cli *cli, struct vkw_error *err)
{
    VKW_AUTO(vkw_steam_libraries) libraries = {0};
    VKW_AUTO(vkw_buffer) ids = {0};
    VKW_TRY(choose_libraries(cli, &libraries, err));
    VKW_TRY(vkw_steam_list_games(&libraries, &ids, err));
    VKW_TRY(cli_connect(cli, err));

    struct steam_totals totals = {json_object_new_object()};
    importer_describe(&(struct importer){cli}, totals.out);
    json_object_object_del(totals.out, "problems");
    json_object *folders = vkw_json_array(totals.out, "libraries");
    for (size_t i = 0; folders && i < libraries.count; i++)
        json_object_array_add(folders, json_object_new_string(CLI_TEXT(libraries.folders[i])));
    totals.games = vkw_json_array(totals.out, "games");
    enum vkw_code code = totals.games ? VKW_OK : vkw_fail_memory(err);
    for (size_t at = 0; at < ids.size && code == VKW_OK; at += sizeof(uint32_t)) {
        char name[16];
        snprintf(name, sizeof name, "%u", vkw_load32(ids.data + at));
        cli->app = name;
        code = import_game(cli, &libraries, vkw_load32(ids.data + at), &totals, err);
        cli->app = NULL;
    }
    if (code == VKW_OK && cli->json)
        vkw_json_print(json_object_get(totals.out));
    else if (code == VKW_OK)
        printf("%s imported and %" PRIu64 " unchanged, in %zu %s\n",
               vkw_text_count(totals.read, "game").text, totals.unchanged, libraries.count,
               libraries.count == 1 ? "library" : "libraries");
    json_object_put(totals.out);
    return code;
}

/* Makes archives of any size from a real one. The first round through its pipelines gives them as
 * they are, and each later round gives them with modules of its own. */
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "lib/foz/foz.h"
#include "lib/util/file.h"
#include "tests/bench/common.h"

#define USAGE "usage: bench_vary SOURCE OUTPUT FIRST COUNT [smallest | apart]"
/* A prime. Stepping by it makes any run of pipelines a fair sample of the archive. */
#define STRIDE 1000003

enum {
    OP_SOURCE_EXTENSION = 4,
    OP_EXTENSION = 10,
    OP_CAPABILITY = 17,
    OP_TYPE_FLOAT = 22,
    OP_CONSTANT = 43,
    OP_EXECUTION_MODE_ID = 331,
};

struct copy {
    uint64_t round; /* plus 1; that in which it was last written */
    struct vkw_hash name;
};

static struct archive source;
static struct copy *copies;
static struct vkw_buffer output;
static struct vkw_foz_writer *writer;
static struct vkw_map written = {sizeof(struct vkw_hash)}; /* all but modules and pipelines */
static int output_fd = -1;

/* A note in the debug section makes the module distinct, and the low bits of its first float
 * constant make its code so, if it has one. */
static void vary_module(struct vkw_bytes spirv, uint64_t round, struct vkw_buffer *out)
{
    vkw_buffer_append(out, spirv.data, VKW_SPIRV_HEADER_SIZE);
    bool noted = false, changed = false;
    uint32_t float_type = 0;
    for (size_t at = VKW_SPIRV_HEADER_SIZE, size; at < spirv.size; at += size) {
        uint32_t opcode = vkw_load32(spirv.data + at) & 0xffff;
        size = (size_t)(vkw_load32(spirv.data + at) >> 16) * 4;
        if (!size || size > spirv.size - at)
            die("a module is malformed");
        if (!noted && (opcode < OP_EXTENSION || opcode > OP_CAPABILITY) &&
            opcode != OP_EXECUTION_MODE_ID) {
            uint32_t note[8] = {8 << 16 | OP_SOURCE_EXTENSION};
            snprintf((char *)&note[1], sizeof note - sizeof *note, "round %021ju",
                     (uintmax_t)round);
            vkw_buffer_append(out, note, sizeof note);
            noted = true;
        }
        uint32_t *words = memcpy(present(vkw_buffer_extend(out, size)), spirv.data + at, size);
        if (opcode == OP_TYPE_FLOAT && size == 12 && words[2] == 32)
            float_type = words[1];
        if (opcode == OP_CONSTANT && size == 16 && words[1] == float_type && words[3] && !changed) {
            words[3] ^= (uint32_t)(round & 0xffff);
            changed = true;
        }
    }
}

static struct vkw_hash write_item(const struct item *item, uint64_t round)
{
    struct copy *copy = &copies[item - source.items];
    bool varies = item->ref.kind == VKW_KIND_MODULE || vkw_kind_is_pipeline(item->ref.kind);
    if (varies ? copy->round == round + 1 : vkw_map_get(&written, &item->ref.name) != NULL)
        return copy->name;
    VKW_AUTO(vkw_buffer) bytes = {0};
    if (item->ref.kind == VKW_KIND_MODULE && round)
        vary_module(item->bytes, round, &bytes);
    else
        vkw_buffer_append(&bytes, item->bytes.data, item->bytes.size);
    struct vkw_object object;
    MUST(vkw_object_parse(VKW_VIEW(bytes), &object, &failure));
    for (size_t i = 0; i < object.ref_count; i++)
        ((struct vkw_ref *)object.refs)[i].name =
            write_item(archive_find(&source, &object.refs[i].name), round);
    MUST(vkw_foz_write_object(writer, VKW_VIEW(bytes), &failure));
    if (!varies)
        present(vkw_map_put(&written, &item->ref.name, NULL));
    *copy = (struct copy){round + 1, vkw_hash_of(VKW_VIEW(bytes))};
    return copy->name;
}

static void drain(void)
{
    if (output.failed || !vkw_write_all(output_fd, output.data, output.size))
        die("cannot write an archive");
    vkw_buffer_clear(&output);
}

static void begin_file(const char *path)
{
    output_fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    if (output_fd < 0)
        die("cannot create %s", path);
    writer = present(vkw_foz_writer_create(&output));
    vkw_map_finish(&written);
    memset(copies, 0, source.item_count * sizeof *copies);
    write_item(source.profile, 0);
}

static void end_file(void)
{
    drain();
    vkw_foz_writer_destroy(writer);
    close(output_fd);
}

static size_t weight(const struct item *item)
{
    size_t bytes = item->bytes.size;
    for (size_t i = 0; i < item->object.ref_count; i++)
        bytes += weight(archive_find(&source, &item->object.refs[i].name));
    return bytes;
}

static void keep_smallest(void)
{
    for (size_t i = 1; i < source.pipeline_count; i++)
        if (weight(&source.items[source.pipelines[i]]) < weight(&source.items[source.pipelines[0]]))
            source.pipelines[0] = source.pipelines[i];
    source.pipeline_count = 1;
}

int main(int argc, char **argv)
{
    bool smallest = argc == 6 && strcmp(argv[5], "smallest") == 0;
    bool apart = argc == 6 && strcmp(argv[5], "apart") == 0; /* as OUTPUT/NUMBER.foz */
    if (argc != 5 && !smallest && !apart)
        die(USAGE);
    uint64_t first = number_from(argv[3]);
    uint64_t end = first + number_from(argv[4]);
    archive_load(&source, argv[1]);
    copies = present(VKW_ARENA_NEW(&source.arena, struct copy, source.item_count));
    if (smallest)
        keep_smallest();

    for (uint64_t i = first; i < end; i++) {
        if (apart || i == first)
            begin_file(apart ? vkw_path("%s/%ju.foz", argv[2], (uintmax_t)i).text : argv[2]);
        const struct item *item =
            &source.items[source.pipelines[i * STRIDE % source.pipeline_count]];
        struct vkw_hash recipe = write_item(item, i / source.pipeline_count);
        MUST(vkw_foz_write_use(writer, &recipe, &source.profile->ref.name, &failure));
        if (apart || i + 1 == end)
            end_file();
        else if (output.size >= VKW_MIB)
            drain();
    }
    return 0;
}

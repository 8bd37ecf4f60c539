/* Seeded properties over random create infos of every kind, with every struct that the headers
 * allow. */
#include "tests/unit/recipe/naming.h"
#include "tests/unit/recipe/selection.h"

#define SEEDS 60
#define LEAVES_MAX 20000

/* A number, handle or string somewhere in a create info. */
struct leaf {
    const struct vkw_struct *owner;
    const struct vkw_field *field;
    void *at;
};

/* `seed` decides what the pipeline is, and `noise` all that must not count. */
struct maker {
    uint64_t seed;
    uint64_t noise;
    bool all_read; /* choose values under which Vulkan reads every member */
    struct vkw_arena arena;
    struct leaf leaves[LEAVES_MAX];
    size_t leaf_count;
};

static struct maker maker;

static bool is_named(const struct vkw_field *field, const char *name)
{
    return strcmp(field->name, name) == 0;
}

static bool is_count(const struct vkw_struct *type, const struct vkw_field *field)
{
    for (const struct vkw_field *other = type->fields; other < type->fields + type->field_count;
         other++)
        if (other->shape >= VKW_SHAPE_ARRAY && &type->fields[other->count_field] == field)
            return true;
    return false;
}

static void *new_noise(size_t size)
{
    uint8_t *memory = vkw_arena_take(&maker.arena, size);
    REQUIRE(memory);
    for (size_t i = 0; i < size; i++)
        memory[i] = (uint8_t)random_next(&maker.noise);
    return memory;
}

/* Members that decide whether others are read, with the values under which they all are. */
static bool opening_value(const struct vkw_struct *type, const struct vkw_field *field,
                          uint64_t *value)
{
    static const struct {
        const char *name;
        uint64_t value;
    } openers[] = {
        {"stage", VK_SHADER_STAGE_TESSELLATION_EVALUATION_BIT},
        {"rasterizerDiscardEnable", VK_FALSE},
        {"descriptorType", VK_DESCRIPTOR_TYPE_SAMPLER},
        {"srcColorBlendFactor", VK_BLEND_FACTOR_CONSTANT_COLOR},
        {"depthClampMode", 1},
        {"subpass", 0},
    };
    for (size_t i = 0; i < VKW_COUNT(openers); i++) {
        *value = openers[i].value;
        if (is_named(field, openers[i].name))
            return true;
    }
    *value = 15;
    return type->stype == VK_STRUCTURE_TYPE_GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT;
}

static uint64_t random_number(const struct vkw_struct *type, const struct vkw_field *field)
{
    uint64_t value = random_next(&maker.seed), opening;
    if (is_count(type, field))
        return maker.all_read ? 1 + value % 2 : value % 3;
    if (maker.all_read && opening_value(type, field, &opening))
        return opening;
    if (field->type == VKW_TYPE_HANDLE)
        return random_next(&maker.noise) << 8 | (1 + value % 200);
    if (field->type == VKW_TYPE_PIPELINE_FLAGS)
        return (value & 0x10001) | (random_next(&maker.noise) & 0x306);
    if (is_named(field, "subpass"))
        return value % 4;
    if (is_named(field, "pDynamicStates"))
        return maker.all_read ? 1000 + value % 100000 : value % 9;
    return maker.all_read ? value | 1 : value >> value % 64;
}

static void make_struct(const struct vkw_struct *type, void *object, unsigned depth);

static void make_fields(const struct vkw_struct *type, void *object, unsigned depth)
{
    for (const struct vkw_field *field = type->fields; field < type->fields + type->field_count;
         field++) {
        uint8_t *at = (uint8_t *)object + field->offset;
        if (field->type == VKW_TYPE_DROPPED)
            continue;
        /* Not a leaf: another value would make a pointer of what is in the union. */
        if (field->is_selector) {
            vkw_field_store(field, at, random_selection(type, &maker.seed));
            continue;
        }
        uint64_t count = vkw_field_count(type, field, object);
        size_t size = vkw_field_size(field);
        if (field->shape != VKW_SHAPE_INLINE) {
            if (field->optional && !maker.all_read && random_next(&maker.seed) % 4 == 0)
                count = 0;
            /* The pointer of an empty array stays noise. */
            void *elements = count ? new_noise(count * size) : NULL;
            if (vkw_field_count(type, field, object))
                memcpy(at, &elements, sizeof elements);
            at = elements;
        }
        for (; count--; at += size) {
            if (field->child) {
                make_struct(field->child, at, depth + 1);
                continue;
            }
            if (field->type == VKW_TYPE_STRING)
                *(const char **)(void *)at = random_next(&maker.seed) % 2 ? "main" : "";
            else
                vkw_field_store(field, at, random_number(type, field));
            REQUIRE(maker.leaf_count < LEAVES_MAX);
            maker.leaves[maker.leaf_count++] = (struct leaf){type, field, at};
        }
    }
}

/* Anywhere in the chain. */
static void *chain_in(VkBaseOutStructure *base, uint32_t stype, size_t size)
{
    while (base->pNext && random_next(&maker.noise) % 2)
        base = base->pNext;
    VkBaseOutStructure *link = new_noise(size);
    *link = (VkBaseOutStructure){(VkStructureType)stype, base->pNext};
    return base->pNext = link;
}

static void make_struct(const struct vkw_struct *type, void *object, unsigned depth)
{
    make_fields(type, object, depth);
    if (!type->chained)
        return;
    *(VkBaseOutStructure *)object = (VkBaseOutStructure){(VkStructureType)type->stype};
    if (random_next(&maker.noise) % 2)
        chain_in(object, VK_STRUCTURE_TYPE_PIPELINE_CREATION_FEEDBACK_CREATE_INFO,
                 sizeof(VkPipelineCreationFeedbackCreateInfo));
    for (size_t i = 0; i < vkw_pnext_entry_count && depth < 2; i++) {
        const struct vkw_struct *linked = vkw_pnext_entries[i].type;
        if (linked && random_next(&maker.seed) % (depth ? 40 : 6) == 0)
            make_fields(linked, chain_in(object, linked->stype, linked->size), depth + 2);
    }
}

static void *make(enum vkw_kind kind, uint64_t seed, uint64_t noise, bool all_read)
{
    vkw_arena_finish(&maker.arena);
    maker.seed = seed;
    maker.noise = noise;
    maker.all_read = all_read;
    maker.leaf_count = 0;
    void *info = new_noise(vkw_roots[kind]->size);
    make_struct(vkw_roots[kind], info, 0);
    if (kind == VKW_KIND_GRAPHICS && seed % 2)
        ((VkGraphicsPipelineCreateInfo *)info)->renderPass = VK_NULL_HANDLE;
    return info;
}

#define EACH_CASE(kind, seed)                                                                      \
    for (enum vkw_kind kind = VKW_KIND_CONVERSION; (kind) < VKW_KIND_END; (kind)++)                \
        for (uint64_t seed = 0; (seed) < SEEDS; (seed)++)

TEST(decoding_gives_back_what_was_encoded)
{
    EACH_CASE (kind, seed) {
        VKW_AUTO(vkw_buffer) bytes = {0};
        VKW_AUTO(vkw_arena) arena = {0};
        struct vkw_named named;
        struct vkw_object object;
        void *decoded;
        ASSERT_OK(vkw_encode(kind, make(kind, seed, 1, seed % 3 == 0),
                             &(struct vkw_namer){name_handle}, &bytes, &named, &err));
        ASSERT_OK(vkw_object_check(VKW_VIEW(bytes), &object, &err));
        ASSERT_OK(vkw_decode(&object, &(struct vkw_resolver){resolve_ref}, &arena, &decoded, &err));
        assert_int_equal(key_of(kind, decoded), vkw_load64(&named.ref.name));
    }
}

/* They differ in handles, padding, chain order, feedback structs, cache-control flags, base
 * pipelines and the pointers of empty arrays. */
TEST(equal_objects_have_equal_keys)
{
    EACH_CASE (kind, seed) {
        uint64_t key = key_of(kind, make(kind, seed, 1, seed % 3 == 0));
        assert_int_equal(key_of(kind, make(kind, seed, 2, seed % 3 == 0)), key);
        assert_int_not_equal(key_of(kind, make(kind, seed + SEEDS, 1, seed % 3 == 0)), key);
    }
}

static bool changes_key(enum vkw_kind kind, const void *info, uint64_t key, struct leaf leaf)
{
    uint64_t old = vkw_field_load(leaf.field, leaf.at);
    uint64_t other = leaf.field->type == VKW_TYPE_STRING ? (uintptr_t) "other"
                     : is_count(leaf.owner, leaf.field)  ? old - 1
                                                         : old ^ 1;
    vkw_field_store(leaf.field, leaf.at, other);
    struct vkw_hash changed;
    bool differs = try_key(kind, info, &changed, NULL) != VKW_OK || vkw_load64(&changed) != key;
    vkw_field_store(leaf.field, leaf.at, old);
    return differs;
}

/* With a render pass, Vulkan ignores what describes dynamic rendering, and without one the subpass.
 */
static bool is_for_other_rendering(const VkGraphicsPipelineCreateInfo *info, struct leaf leaf)
{
    if (info->renderPass)
        return (leaf.owner->gate >= VKW_GATE_RENDERING &&
                leaf.owner->gate <= VKW_GATE_RENDERING_OUTPUT) ||
               leaf.field->gate == VKW_GATE_RENDERING_OUTPUT ||
               is_named(leaf.field, "pColorAttachmentFormats");
    return leaf.field->gate == VKW_GATE_RENDER_PASS;
}

/* It needs attachments, and parts of its own if it links libraries. */
static bool has_all_state(const VkGraphicsPipelineCreateInfo *info)
{
    const void *chain = info->pNext;
    return (info->renderPass ||
            vkw_chain_find(chain, VK_STRUCTURE_TYPE_PIPELINE_RENDERING_CREATE_INFO)) &&
           (!vkw_chain_find(chain, VK_STRUCTURE_TYPE_PIPELINE_LIBRARY_CREATE_INFO_KHR) ||
            vkw_chain_find(chain, VK_STRUCTURE_TYPE_GRAPHICS_PIPELINE_LIBRARY_CREATE_INFO_EXT));
}

TEST(a_change_to_any_member_changes_the_key)
{
    VKW_AUTO(vkw_map) tried = VKW_SET(const struct vkw_struct *);
    EACH_CASE (kind, seed) {
        const VkGraphicsPipelineCreateInfo *info = make(kind, seed, 1, true);
        bool graphics = kind == VKW_KIND_GRAPHICS;
        if (graphics && !has_all_state(info))
            continue;
        uint64_t key = key_of(kind, info);
        for (const struct leaf *leaf = maker.leaves; leaf < maker.leaves + maker.leaf_count;
             leaf++) {
            if (graphics && is_for_other_rendering(info, *leaf))
                continue;
            if (!changes_key(kind, info, key, *leaf))
                FAIL("seed %ju: %s::%s does not count", (uintmax_t)seed, leaf->owner->name,
                     leaf->field->name);
            REQUIRE(vkw_map_put(&tried, &leaf->owner, NULL));
        }
    }
    for (const struct vkw_pnext_entry *link = vkw_pnext_entries;
         link < vkw_pnext_entries + vkw_pnext_entry_count; link++) {
        const struct vkw_struct *type = link->type;
        if (type && !vkw_map_get(&tried, &type) && !vkw_map_get(&tried, &type->fields[0].child))
            FAIL("%s was never tried", link->name);
    }
}

TEST(every_cut_is_refused)
{
    for (enum vkw_kind kind = VKW_KIND_CONVERSION; kind < VKW_KIND_END; kind++) {
        VKW_AUTO(vkw_buffer) bytes = {0};
        struct vkw_named named;
        struct vkw_object object;
        ASSERT_OK(vkw_encode(kind, make(kind, 4, 1, true), &(struct vkw_namer){name_handle}, &bytes,
                             &named, &err));
        for (size_t size = 0; size < bytes.size; size++)
            assert_int_not_equal(vkw_object_check(VKW_BYTES(bytes.data, size), &object, NULL),
                                 VKW_OK);
        vkw_buffer_byte(&bytes, 0);
        ASSERT_FAILS(vkw_object_check(VKW_VIEW(bytes), &object, &err), VKW_INVALID, "its end");
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(decoding_gives_back_what_was_encoded),
        cmocka_unit_test(equal_objects_have_equal_keys),
        cmocka_unit_test(a_change_to_any_member_changes_the_key),
        cmocka_unit_test(every_cut_is_refused),
    };
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    vkw_arena_finish(&maker.arena);
    return failed;
}

/* tests/e2e/test_import.py has the particular kinds of damage, and their messages. */
#include "tests/unit/unit.h"

#include "lib/foz/format.h"
#include "lib/recipe/profile.h"
#include "tests/unit/recipe/selection.h"

/* An archive being made, with one object of each family for create infos to point to. */
struct archive_maker {
    struct vkw_buffer file;
    struct vkw_foz_writer *writer;
    struct vkw_arena arena;
    struct vkw_named parts[VKW_KIND_END];
    struct vkw_hash profile;
    struct vkw_map written;
    struct vkw_map recipes;
    uint64_t seed;
};

static void archive_maker_finish(struct archive_maker *maker)
{
    vkw_foz_writer_destroy(maker->writer);
    vkw_buffer_finish(&maker->file);
    vkw_arena_finish(&maker->arena);
    vkw_map_finish(&maker->written);
    vkw_map_finish(&maker->recipes);
}

static enum vkw_code name_part(void *context, enum vkw_kind family, uint64_t handle,
                               struct vkw_named *named, struct vkw_error *err)
{
    (void)handle, (void)err;
    *named = ((struct archive_maker *)context)->parts[family];
    return VKW_OK;
}

static void *zeroed(struct archive_maker *maker, size_t count, size_t size)
{
    void *memory = vkw_arena_array(&maker->arena, count, size);
    REQUIRE(memory);
    return memory;
}

static bool is_count(const struct vkw_struct *type, unsigned index)
{
    for (unsigned i = 0; i < type->field_count; i++)
        if (type->fields[i].shape >= VKW_SHAPE_ARRAY && type->fields[i].count_field == index)
            return true;
    return strcmp(type->fields[index].name, "subpass") == 0;
}

static void fill(struct archive_maker *maker, const struct vkw_struct *type, void *object);

static void fill_element(struct archive_maker *maker, const struct vkw_field *field, void *element)
{
    /* Infinities, NaNs, -0, the least float and the greatest. */
    static const uint32_t odd[] = {0x7f800000, 0xff800000, 0x7fc00001, 0xffa00000,
                                   0x80000000, 1,          0x7f7fffff, 0};
    uint64_t value = random_next(&maker->seed);
    if (field->type == VKW_TYPE_STRUCT)
        fill(maker, field->child, element);
    else if (field->type == VKW_TYPE_STRING)
        *(const char **)element = "a \"name\"\\\n\xc3\xa9";
    else if (field->type == VKW_TYPE_HANDLE)
        vkw_field_store(field, element, 1);
    else if (field->type == VKW_TYPE_PIPELINE_FLAGS)
        vkw_field_store(field, element, value & ~(uint64_t)VK_PIPELINE_CREATE_LIBRARY_BIT_KHR);
    else
        vkw_field_store(field, element, value >> 63 ? value : odd[value % VKW_COUNT(odd)]);
}

static void fill(struct archive_maker *maker, const struct vkw_struct *type, void *object)
{
    if (type->chained)
        ((VkBaseOutStructure *)object)->sType = (VkStructureType)type->stype;
    for (unsigned i = 0; i < type->field_count; i++) {
        const struct vkw_field *field = &type->fields[i];
        uint8_t *elements = (uint8_t *)object + field->offset;
        uint64_t choice = random_next(&maker->seed) % 4;
        if (field->type == VKW_TYPE_DROPPED || (field->optional && !field->padded && !choice))
            continue;
        if (is_count(type, i) || field->is_selector) {
            vkw_field_store(field, elements,
                            field->is_selector ? random_selection(type, &maker->seed) : choice);
            continue;
        }
        size_t count = (size_t)vkw_field_count(type, field, object);
        if (field->shape != VKW_SHAPE_INLINE)
            elements = *(uint8_t **)elements = zeroed(maker, count, vkw_field_size(field));
        for (size_t j = 0; j < count; j++)
            fill_element(maker, field, elements + j * vkw_field_size(field));
    }
}

static void *random_struct(struct archive_maker *maker, const struct vkw_struct *type)
{
    void *object = zeroed(maker, 1, type->size);
    fill(maker, type, object);
    return object;
}

static void write_object(struct archive_maker *maker, struct vkw_bytes bytes)
{
    struct vkw_hash name = vkw_hash_of(bytes);
    bool added;
    REQUIRE(vkw_map_put(&maker->written, &name, &added));
    if (added)
        ASSERT_OK(vkw_foz_write_object(maker->writer, bytes, &err));
}

static struct vkw_named add(struct archive_maker *maker, enum vkw_kind kind, const void *chain)
{
    VkBaseInStructure *info = random_struct(maker, vkw_roots[kind]);
    info->pNext = chain;
    if (kind == VKW_KIND_RAY_TRACING && maker->parts[VKW_KIND_GRAPHICS].ref.kind != kind)
        ((VkRayTracingPipelineCreateInfoKHR *)info)->pLibraryInfo = NULL;
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_named named;
    struct vkw_namer namer = {.handle = name_part, .context = maker};
    ASSERT_OK(vkw_encode(kind, info, &namer, &bytes, &named, &err));
    write_object(maker, VKW_VIEW(bytes));
    if (vkw_kind_is_pipeline(kind)) {
        ASSERT_OK(vkw_foz_write_use(maker->writer, &named.ref.name, &maker->profile, &err));
        REQUIRE(vkw_map_put(&maker->recipes, &named.ref.name, NULL));
    }
    return named;
}

static void maker_init(struct archive_maker *maker, uint64_t seed)
{
    *maker = (struct archive_maker){
        .written = VKW_SET(struct vkw_hash), .recipes = VKW_SET(struct vkw_hash), .seed = seed};
    REQUIRE((maker->writer = vkw_foz_writer_create(&maker->file)));

    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_profile profile = {.executable = "game.exe",
                                  .extension_count = 1,
                                  .extensions = (const char *[]){"VK_KHR_swapchain"}};
    ASSERT_OK(vkw_profile_encode(&profile, &bytes, &err));
    write_object(maker, VKW_VIEW(bytes));
    maker->profile = vkw_hash_of(VKW_VIEW(bytes));

    static const uint32_t words[] = {VKW_SPIRV_MAGIC, 0x10000, UINT32_MAX, 1, 0, 0x20011, 1};
    struct vkw_bytes spirv = VKW_BYTES(words, sizeof words);
    write_object(maker, spirv);
    maker->parts[VKW_KIND_MODULE].ref = (struct vkw_ref){VKW_KIND_MODULE, vkw_hash_of(spirv)};
    VkSamplerYcbcrConversionInfo conversion = {VK_STRUCTURE_TYPE_SAMPLER_YCBCR_CONVERSION_INFO,
                                               NULL, (VkSamplerYcbcrConversion)1};
    for (enum vkw_kind kind = VKW_KIND_CONVERSION; kind < VKW_KIND_RENDER_PASS; kind++)
        maker->parts[kind] = add(maker, kind, kind == VKW_KIND_SAMPLER ? &conversion : NULL);
    maker->parts[VKW_KIND_RENDER_PASS] = add(maker, VKW_KIND_RENDER_PASS + seed % 2, NULL);
}

struct seen {
    const struct archive_maker *maker;
    struct vkw_map objects;
    size_t known_uses;
    size_t other_uses;
};

static enum vkw_code see_object(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                struct vkw_error *err)
{
    struct seen *seen = context;
    struct vkw_object object;
    VKW_TRY(vkw_object_check(bytes, &object, err));
    for (size_t i = 0; i < object.ref_count; i++)
        REQUIRE(vkw_map_get(&seen->objects, &object.refs[i].name));
    REQUIRE(vkw_map_put(&seen->objects, &ref->name, NULL));
    return VKW_OK;
}

static enum vkw_code see_use(void *context, const struct vkw_hash *recipe,
                             const struct vkw_hash *profile, struct vkw_error *err)
{
    (void)err;
    struct seen *seen = context;
    REQUIRE(vkw_map_get(&seen->objects, recipe) && vkw_map_get(&seen->objects, profile));
    REQUIRE(vkw_map_get(&seen->maker->recipes, recipe));
    ++*(vkw_hash_equal(profile, &seen->maker->profile) ? &seen->known_uses : &seen->other_uses);
    return VKW_OK;
}

/* Fails on a recipe that was not written. Gives the number of uses with the right profile. */
static size_t read_back(const struct archive_maker *maker, size_t size,
                        struct vkw_foz_counts *counts)
{
    struct seen seen = {maker, VKW_SET(struct vkw_hash)};
    struct vkw_foz_reader *reader =
        vkw_foz_reader_create(&(struct vkw_foz_sink){see_object, see_use, .context = &seen});
    REQUIRE(reader);
    ASSERT_OK(vkw_foz_reader_add_bytes(reader, "test", VKW_BYTES(maker->file.data, size), &err));
    ASSERT_OK(vkw_foz_reader_run(reader, counts, &err));
    assert_int_equal(seen.known_uses + seen.other_uses, counts->pipelines);
    vkw_foz_reader_destroy(reader);
    vkw_map_finish(&seen.objects);
    return seen.known_uses;
}

static void assert_round_trip(const struct archive_maker *maker)
{
    struct vkw_foz_counts counts;
    assert_int_equal(read_back(maker, maker->file.size, &counts), maker->recipes.count);
    assert_int_equal(counts.skipped, 0);
}

TEST(every_kind_of_pipeline_keeps_its_key)
{
    for (uint64_t seed = 0; seed < 200; seed++) {
        VKW_AUTO(archive_maker) maker;
        maker_init(&maker, seed);
        add(&maker, VKW_KIND_COMPUTE, &(struct vkw_flags2){VKW_STYPE_FLAGS2, NULL, seed << 56});
        maker.parts[VKW_KIND_GRAPHICS] = add(&maker, VKW_KIND_GRAPHICS, NULL);
        VkPipelineLibraryCreateInfoKHR link = {VK_STRUCTURE_TYPE_PIPELINE_LIBRARY_CREATE_INFO_KHR,
                                               NULL, 1, &(VkPipeline){(VkPipeline)1}};
        add(&maker, VKW_KIND_GRAPHICS, &link);
        for (int depth = 0; depth < 3; depth++)
            maker.parts[VKW_KIND_GRAPHICS] = add(&maker, VKW_KIND_RAY_TRACING, NULL);
        assert_round_trip(&maker);
    }
}

/* The encoding does not care what a struct is chained to, and in a compute pipeline all is read. */
TEST(every_chained_struct_keeps_its_key)
{
    for (uint64_t seed = 0; seed < 20; seed++) {
        VKW_AUTO(archive_maker) maker;
        maker_init(&maker, seed);
        maker.parts[VKW_KIND_GRAPHICS] = add(&maker, VKW_KIND_COMPUTE, NULL);
        for (size_t i = 0; i < vkw_pnext_entry_count; i++)
            if (vkw_pnext_entries[i].type)
                add(&maker, VKW_KIND_COMPUTE, random_struct(&maker, vkw_pnext_entries[i].type));
        assert_true(maker.recipes.count > 40);
        assert_round_trip(&maker);
    }
}

TEST(a_cut_anywhere_keeps_what_came_before)
{
    VKW_AUTO(archive_maker) maker;
    maker_init(&maker, 1);
    add(&maker, VKW_KIND_COMPUTE, NULL);
    size_t after_first = maker.file.size;
    add(&maker, VKW_KIND_COMPUTE, NULL);
    for (size_t size = FOZ_FILE_HEADER_SIZE; size < maker.file.size; size++) {
        struct vkw_foz_counts counts;
        size_t uses = read_back(&maker, size, &counts);
        assert_true(counts.skipped <= 1);
        assert_true(uses >= (size >= after_first));
    }
}

TEST(a_flipped_bit_costs_one_record_and_invents_nothing)
{
    VKW_AUTO(archive_maker) maker;
    maker_init(&maker, 2);
    size_t after_parts = maker.file.size;
    for (int i = 0; i < 3; i++)
        add(&maker, VKW_KIND_COMPUTE, NULL);
    for (size_t at = FOZ_FILE_HEADER_SIZE; at < maker.file.size; at++) {
        uint8_t bit = (uint8_t)(1U << random_next(&maker.seed) % 8);
        maker.file.data[at] ^= bit;
        struct vkw_foz_counts counts;
        read_back(&maker, maker.file.size, &counts);
        if (at >= after_parts && counts.pipelines < 2)
            FAIL("damage at byte %zu cost more than its record", at);
        maker.file.data[at] ^= bit;
    }
}

/* `text` is as Fossilize spells it, with single quotes. It must print again as it was. */
static const void *parse_and_print(enum vkw_kind kind, const char *text, struct vkw_arena *arena)
{
    json_object *given = json_tokener_parse(text);
    void *info;
    REQUIRE(given);
    ASSERT_OK(foz_parse_info(kind, given, arena, &info, &err));
    json_object *printed = foz_print_info(kind, info);
    json_object_object_foreach (given, key, value) {
        if (!json_object_equal(value, json_object_object_get(printed, key)))
            FAIL("%s is not in %s", key, json_object_to_json_string(printed));
    }
    json_object_put(given);
    json_object_put(printed);
    return info;
}

TEST(the_exceptions_are_spelled_as_fossilize_does)
{
    VKW_AUTO(vkw_arena) arena = {0};
    const VkGraphicsPipelineCreateInfo *graphics = parse_and_print(
        VKW_KIND_GRAPHICS,
        "{'basePipelineHandle':'0000000000000000','basePipelineIndex':-1,"
        "'dynamicState':{'flags':0,'dynamicStateCount':1,'dynamicState':[7]},"
        "'viewportState':{'flags':0,'viewportCount':1,'scissorCount':1,"
        "  'scissors':[{'x':-1,'y':2,'width':3,'height':4}]},"
        "'vertexInputState':{'flags':0,'vertexAttributeDescriptionCount':0,'attributes':[],"
        "  'vertexBindingDescriptionCount':1,'bindings':[{'binding':0,'stride':9,'inputRate':0}]}}",
        &arena);
    assert_int_equal(graphics->pDynamicState->pDynamicStates[0], 7);
    assert_int_equal(graphics->pViewportState->pScissors[0].extent.height, 4);
    assert_int_equal(graphics->pVertexInputState->pVertexBindingDescriptions[0].stride, 9);

    const VkDescriptorSetLayoutCreateInfo *layout =
        parse_and_print(VKW_KIND_SET_LAYOUT,
                        "{'pNext':[{'sType':1000351002,'mutableDescriptorTypeListCount':2,"
                        "'mutableDescriptorTypeLists':[[],[2,3]]}]}",
                        &arena);
    const VkMutableDescriptorTypeCreateInfoEXT *lists = layout->pNext;
    assert_int_equal(lists->pMutableDescriptorTypeLists[1].pDescriptorTypes[1], 3);

    const VkSamplerCreateInfo *sampler = parse_and_print(
        VKW_KIND_SAMPLER,
        "{'pNext':[{'sType':1000156000,'format':5,'ycbcrModel':0,'ycbcrRange':0,"
        "'components':[1,2,3,4],'xChromaOffset':0,'yChromaOffset':0,'chromaFilter':0,"
        "'forceExplicitReconstruction':0}]}",
        &arena);
    const VkSamplerYcbcrConversionInfo *link = sampler->pNext;
    const VkSamplerYcbcrConversionCreateInfo *conversion = (void *)(uintptr_t)link->conversion;
    assert_int_equal(conversion->components.a, 4);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_kind_of_pipeline_keeps_its_key),
        cmocka_unit_test(every_chained_struct_keeps_its_key),
        cmocka_unit_test(a_cut_anywhere_keeps_what_came_before),
        cmocka_unit_test(a_flipped_bit_costs_one_record_and_invents_nothing),
        cmocka_unit_test(the_exceptions_are_spelled_as_fossilize_does),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The description of every struct that can be part of a recipe. gen/ makes the tables from vk.xml.
 * Fields come in Vulkan's order, without sType and pNext. A count is a field like any other, and
 * comes before its arrays. A union is a field for each value of its selector, and only the selected
 * one has an element. */
#ifndef VKW_RECIPE_SCHEMA_H
#define VKW_RECIPE_SCHEMA_H

#include "lib/recipe/object.h"
#include "lib/recipe/vulkan.h"

#define VKW_ARRAY_MAX (1U << 20) /* elements; bytes of specialization data */
#define VKW_NESTING_MAX 12       /* structs within structs */
#define VKW_STRING_MAX 4096

enum vkw_type {
    VKW_TYPE_U8,
    VKW_TYPE_U16,
    VKW_TYPE_U32, /* also enums, masks and VkBool32 */
    VKW_TYPE_I32,
    VKW_TYPE_U64,
    VKW_TYPE_SIZE,
    VKW_TYPE_FLOAT,
    VKW_TYPE_PIPELINE_FLAGS, /* 32 bits in the struct; flags2 stands in for it */
    VKW_TYPE_HANDLE,
    VKW_TYPE_STRING,
    VKW_TYPE_STRUCT,
    VKW_TYPE_DROPPED, /* no part of a recipe; decodes to `neutral` */
};

enum vkw_shape {
    VKW_SHAPE_INLINE,  /* `length` elements in the struct itself */
    VKW_SHAPE_POINTER, /* to one element */
    VKW_SHAPE_ARRAY,   /* a pointer to as many as `count_field` says */
    VKW_SHAPE_BITS,    /* a pointer to words that hold as many bits as `count_field` says */
};

/* The conditions under which Vulkan reads a member or a struct. ignored_state.c decides them. */
enum vkw_gate {
    VKW_GATE_OPEN,
    /* These depend on the pipeline. */
    VKW_GATE_SHADERS,
    VKW_GATE_VERTEX_INPUT,
    VKW_GATE_PRE_RASTERIZATION,
    VKW_GATE_TESSELLATION,
    VKW_GATE_VIEWPORT,
    VKW_GATE_VIEWPORTS,
    VKW_GATE_SCISSORS,
    VKW_GATE_MULTISAMPLE,
    VKW_GATE_SAMPLE_COUNT,
    VKW_GATE_DEPTH_STENCIL,
    VKW_GATE_COLOR_BLEND,
    VKW_GATE_BLEND_ATTACHMENTS,
    VKW_GATE_LAYOUT,
    VKW_GATE_RENDER_PASS,
    VKW_GATE_RENDERING,
    VKW_GATE_RENDERING_FRAGMENT,
    VKW_GATE_RENDERING_OUTPUT,
    /* These depend on the struct itself. */
    VKW_GATE_BLEND_CONSTANTS,
    VKW_GATE_W_SCALINGS,
    VKW_GATE_PALETTES,
    VKW_GATE_CLAMP_RANGE,
    VKW_GATE_COVERAGE_TABLE,
    VKW_GATE_SAMPLE_LOCATIONS,
    VKW_GATE_LINE_STIPPLE,
    VKW_GATE_LIBRARIES,
    VKW_GATE_DYNAMIC_STATES,
    VKW_GATE_SPECIALIZATION,
    VKW_GATE_SAMPLERS,
};

/* `needs`, here and elsewhere, is in vk.xml's syntax for dependencies. "" is always met. */
struct vkw_value {
    uint64_t value;
    const char *name;
    const char *needs;
};

struct vkw_enum {
    const char *name;
    bool is_mask;
    const struct vkw_value *values; /* those beyond Vulkan 1.0; ends with a NULL name */
    uint64_t known_bits;            /* of a mask */
};

struct vkw_field {
    const char *name;
    const struct vkw_struct *child;
    const struct vkw_enum *values;
    uint32_t dynamic;   /* with has_dynamic: the VkDynamicState that replaces it */
    uint32_t neutral;   /* its value when it is ignored */
    uint32_t selection; /* with in_union: the selector's value that means this field */
    uint16_t offset;
    uint8_t type;
    uint8_t shape;
    uint8_t length;
    uint8_t count_field;    /* an index into the same struct's fields */
    uint8_t selector_field; /* likewise */
    uint8_t family;         /* of a handle: see vkw_kind_family */
    uint8_t gate;
    bool has_dynamic;
    bool in_union;
    bool is_selector;
    bool optional; /* may be NULL even where it is read */
    bool padded;   /* when absent, decodes to zeroed elements */
};

struct vkw_struct {
    const char *name;
    const char *needs;
    const struct vkw_field *fields;
    uint32_t stype;
    uint16_t size;
    uint8_t field_count;
    uint8_t gate; /* when closed, the struct is as good as absent */
    bool chained; /* it starts with sType and pNext */
};

/* A struct that the headers allow in some pNext chain of a recipe. */
struct vkw_pnext_entry {
    uint32_t stype;
    const char *name;
    const struct vkw_struct *type; /* NULL if it is passed over or refused, for `reason` */
    bool passed_over;
    const char *reason;
};

extern const struct vkw_struct *const vkw_roots[VKW_KIND_END]; /* NULL for modules and profiles */
extern const struct vkw_pnext_entry vkw_pnext_entries[];       /* by sType */
extern const size_t vkw_pnext_entry_count;

/* Sets `type`, to NULL for a struct that is passed over. VKW_UNSUPPORTED, with the sType and the
 * reason, for one that is unknown or refused. */
enum vkw_code vkw_pnext_entry_find(uint32_t stype, const struct vkw_struct **type,
                                   struct vkw_error *err);

/* The size in memory of one element. */
size_t vkw_field_size(const struct vkw_field *field);
/* An element that is a number or a handle, as unsigned bits. */
uint64_t vkw_field_load(const struct vkw_field *field, const void *element);
/* False if the value does not fit. */
bool vkw_field_store(const struct vkw_field *field, void *element, uint64_t value);
/* How many elements the field has in `object`, if it has any. */
uint64_t vkw_field_count(const struct vkw_struct *type, const struct vkw_field *field,
                         const void *object);
/* VKW_UNSUPPORTED if `field` is a selector, with a value that means no member that we know. */
enum vkw_code vkw_field_check_selector(const struct vkw_struct *type, const struct vkw_field *field,
                                       const void *object, struct vkw_error *err);
/* Where a field's elements are. NULL for a null pointer. */
const uint8_t *vkw_field_elements(const struct vkw_field *field, const void *object);

#endif

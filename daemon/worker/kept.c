#include "daemon/worker/kept.h"

#include "lib/util/message.h"

static void destroy(VkDevice device, const struct kept_object *object)
{
    switch (object->bits ? vkw_kind_family(object->kind) : VKW_KIND_END) {
    case VKW_KIND_MODULE:
        vkDestroyShaderModule(device, object->module, NULL);
        break;
    case VKW_KIND_CONVERSION:
        DEVICE_CALL(device, vkDestroySamplerYcbcrConversion)(device, object->conversion, NULL);
        break;
    case VKW_KIND_SAMPLER:
        vkDestroySampler(device, object->sampler, NULL);
        break;
    case VKW_KIND_SET_LAYOUT:
        vkDestroyDescriptorSetLayout(device, object->set_layout, NULL);
        break;
    case VKW_KIND_PIPELINE_LAYOUT:
        vkDestroyPipelineLayout(device, object->layout, NULL);
        break;
    case VKW_KIND_RENDER_PASS:
        vkDestroyRenderPass(device, object->pass, NULL);
        break;
    case VKW_KIND_GRAPHICS:
        vkDestroyPipeline(device, object->pipeline, NULL);
        break;
    default:
        break;
    }
}

enum vkw_code kept_add(struct kept *kept, const struct worker_device *gpu, const void *name,
                       struct kept_object object, struct vkw_error *err)
{
    vkw_buffer_append(&kept->objects, &object, sizeof object);
    if (kept->objects.failed) {
        destroy(gpu->device, &object);
        return vkw_fail_memory(err);
    }
    struct kept_object *named = vkw_map_put(&kept->names, name, NULL);
    if (!named)
        return vkw_fail_memory(err);
    *named = object;
    return VKW_OK;
}

enum vkw_code kept_add_cache(struct kept *kept, const struct worker_device *gpu,
                             const Vkw__Cache *given, struct vkw_error *err)
{
    bool added;
    struct kept_cache *made = vkw_map_put(&kept->caches, &given->id, &added);
    if (!made)
        return vkw_fail_memory(err);
    if (!added)
        return VKW_OK;
    VKW_TRY(gpu_create_cache(gpu, VKW_FIELD(given->blob), &made->cache, err));
    if (given->blob.len)
        vkGetPipelineCacheData(gpu->device, made->cache, &made->size, NULL);
    return VKW_OK;
}

void kept_clear(struct kept *kept, const struct worker_device *gpu)
{
    const struct kept_object *objects = (const void *)kept->objects.data;
    for (size_t i = VKW_LENGTH(kept->objects, *objects); i--;)
        destroy(gpu->device, &objects[i]);
    VKW_MAP_EACH (struct kept_cache, each, &kept->caches)
        vkDestroyPipelineCache(gpu->device, each->cache, NULL);
    vkw_buffer_finish(&kept->objects);
    vkw_map_finish(&kept->names);
    vkw_map_finish(&kept->caches);
    kept->borders = (struct vkw_border_table){0};
}

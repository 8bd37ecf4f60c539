/* A driver hashes inline SPIR-V for every pipeline, even to find it in a cache. An identifier
 * spares it that. */
#ifndef VKW_CLIENT_CORE_STAGE_IDENTIFIERS_H
#define VKW_CLIENT_CORE_STAGE_IDENTIFIERS_H

#include "client/core/create_info.h"
#include "client/core/handle_map.h"
#include "client/core/pack_cache.h"

/* Gives a copied create info the packs' identifiers in place of the inline SPIR-V that `encoding`
 * found in it. False if it changed no stage. A library keeps its SPIR-V, which a later link may
 * have to compile. */
bool stage_identifiers_put(union pipeline_info *info, const struct encoded_info *encoding,
                           struct pack_cache *packs, struct vkw_arena *arena);

#endif

vkw_library(vkwd_sync
            build.c feed.c head.c modules.c notes.c pass.c pull.c pull_blobs.c push.c report.c session.c
            recover.c sync.c
            LINK vkwd_core vkw_fleet)

/* Threads inside other people's processes. */
#ifndef VKW_CLIENT_CORE_THREAD_H
#define VKW_CLIENT_CORE_THREAD_H

#include <pthread.h>
#include <stdbool.h>

/* The thread takes none of the program's signals. */
bool thread_start(pthread_t *thread, void *(*run)(void *argument), void *argument);

#endif

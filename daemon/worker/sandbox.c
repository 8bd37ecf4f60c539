#include "daemon/worker/sandbox.h"

#include <errno.h>
#include <linux/capability.h>
#include <sched.h>
#include <seccomp.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/ipc.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "daemon/worker/refusals.h"

/* What loading a driver, opening a GPU and compiling need. Anything else fails with EPERM. A name
 * that this architecture lacks is passed over. */
static const char allowed[] =
    /* files, of which Landlock decides which */
    "open openat close close_range read pread64 readv write pwrite64 writev lseek _llseek fstat "
    "fstat64 stat stat64 lstat lstat64 newfstatat fstatat64 statx statfs statfs64 fstatfs "
    "fstatfs64 "
    "access faccessat faccessat2 readlink readlinkat getdents getdents64 getcwd dup dup2 dup3 "
    "flock "
    "fsync ftruncate ftruncate64 fallocate fadvise64 fadvise64_64 "
    /* descriptors that it makes for itself, and the daemon's socket */
    "pipe pipe2 eventfd2 memfd_create poll ppoll select pselect6 epoll_create1 epoll_ctl "
    "epoll_wait "
    "epoll_pwait recvfrom recvmsg recv sendto send "
    /* memory */
    "brk mmap mmap2 munmap mremap mprotect madvise mincore msync membarrier get_mempolicy mbind "
    /* threads, signals and time */
    "futex futex_time64 set_robust_list set_tid_address rseq sched_yield sched_getaffinity "
    "sched_getparam sched_getscheduler sched_get_priority_max sched_get_priority_min getpriority "
    "rt_sigaction rt_sigprocmask rt_sigreturn sigreturn sigaltstack restart_syscall nanosleep "
    "clock_nanosleep clock_nanosleep_time64 clock_gettime clock_gettime64 clock_getres "
    "gettimeofday "
    "time pause exit exit_group "
    /* about itself and the machine */
    "getpid gettid getppid getuid geteuid getgid getegid getuid32 geteuid32 getgid32 getegid32 "
    "getresuid getresgid getcpu getrusage getrlimit ugetrlimit getrandom sysinfo uname arch_prctl "
    "prctl "
    /* further names that a 32-bit C library uses for the same */
    "_newselect ppoll_time64 pselect6_time64 clock_getres_time64 getresuid32 getresgid32";

static int allow_listed(scmp_filter_ctx filter)
{
    int result = 0;
    for (const char *at = allowed; *at && !result; at += strspn(at, " ")) {
        char name[32] = {0};
        size_t length = strcspn(at, " ");
        memcpy(name, at, length);
        at += length;
        int number = seccomp_syscall_resolve_name(name);
        if (number != __NR_SCMP_ERROR)
            result = seccomp_rule_add(filter, SCMP_ACT_ALLOW, number, 0);
    }
    return result;
}

static int allow_on_itself(scmp_filter_ctx filter)
{
    const scmp_datum_t self = (scmp_datum_t)getpid();
    const struct {
        int number;
        struct scmp_arg_cmp condition;
    } calls[] = {
        {SCMP_SYS(clone), SCMP_A0(SCMP_CMP_MASKED_EQ, CLONE_THREAD, CLONE_THREAD)},
        {SCMP_SYS(tgkill), SCMP_A0(SCMP_CMP_EQ, self)},
        {SCMP_SYS(kill), SCMP_A0(SCMP_CMP_EQ, self)},
        {SCMP_SYS(kcmp), SCMP_A0(SCMP_CMP_EQ, self)},
        {SCMP_SYS(sched_setaffinity), SCMP_A0(SCMP_CMP_EQ, 0)},
        {SCMP_SYS(sched_setaffinity), SCMP_A0(SCMP_CMP_EQ, self)},
        {SCMP_SYS(prlimit64), SCMP_A2(SCMP_CMP_EQ, 0)},
        /* It has no terminal, so the calls that reach one reach nothing. */
        {SCMP_SYS(ioctl), SCMP_A0(SCMP_CMP_GE, 0)},
        /* Not F_SETOWN and those after it, which can aim signals at other processes. */
        {SCMP_SYS(fcntl), SCMP_A1(SCMP_CMP_LT, 8)},
        {SCMP_SYS(fcntl), SCMP_A1(SCMP_CMP_MASKED_EQ, 0xffffffc0, 1024)},
        {SCMP_SYS(fcntl64), SCMP_A1(SCMP_CMP_LT, 8)},
        {SCMP_SYS(fcntl64), SCMP_A1(SCMP_CMP_MASKED_EQ, 0xffffffc0, 1024)},
    };
    int result = 0;
    for (size_t i = 0; i < VKW_COUNT(calls) && !result; i++)
        result =
            seccomp_rule_add_array(filter, SCMP_ACT_ALLOW, calls[i].number, 1, &calls[i].condition);
    /* Its flags cannot be inspected. On ENOSYS the C library falls back to clone. */
    return result ? result : seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), SCMP_SYS(clone3), 0);
}

static int allow_needed(scmp_filter_ctx filter)
{
    int result = allow_listed(filter);
    return result ? result : allow_on_itself(filter);
}

/* System V shared memory reaches the user's other segments, so no other driver gets it. */
static int allow_needed_by_nvidia(scmp_filter_ctx filter)
{
    const int calls[] = {SCMP_SYS(shmat), SCMP_SYS(shmdt), SCMP_SYS(shmctl)};
    int result = seccomp_rule_add(filter, SCMP_ACT_ALLOW, SCMP_SYS(shmget), 1,
                                  SCMP_A0(SCMP_CMP_EQ, IPC_PRIVATE));
    for (size_t i = 0; i < VKW_COUNT(calls) && !result; i++)
        result = seccomp_rule_add(filter, SCMP_ACT_ALLOW, calls[i], 0);
    return result ? result : allow_needed(filter);
}

/* The libraries that the probe loaded are among the readable files. */
static bool loads_nvidia(const Vkw__Confinement *confinement)
{
    for (size_t i = 0; i < confinement->n_readable; i++)
        if (strstr(confinement->readable[i], "/libnvidia-"))
            return true;
    return false;
}

/* Drivers' ioctl and prctl cannot be listed, so these are taken out of them. The kernel reads only
 * the low 32 bits of a request. */
static int refuse_exceptions(scmp_filter_ctx filter)
{
    const struct {
        int number;
        struct scmp_arg_cmp condition;
    } calls[] = {
        /* Those of sockets reach network interfaces, and can aim SIGIO at another process. */
        {SCMP_SYS(ioctl), SCMP_A1(SCMP_CMP_MASKED_EQ, 0xffffff00, 0x8900)},
        {SCMP_SYS(prctl), SCMP_A0(SCMP_CMP_MASKED_EQ, 0xffffffff, PR_SET_DUMPABLE)},
        {SCMP_SYS(prctl), SCMP_A0(SCMP_CMP_MASKED_EQ, 0xffffffff, PR_SET_PDEATHSIG)},
    };
    int result = 0;
    for (size_t i = 0; i < VKW_COUNT(calls) && !result; i++)
        result = seccomp_rule_add_array(filter, SCMP_ACT_ERRNO(EPERM), calls[i].number, 1,
                                        &calls[i].condition);
    return result;
}

static enum vkw_code load_filter(uint32_t otherwise, int (*add_rules)(scmp_filter_ctx),
                                 struct vkw_error *err)
{
    scmp_filter_ctx filter = seccomp_init(otherwise);
    if (!filter)
        return vkw_fail_memory(err);
    int result = add_rules(filter);
    if (!result)
        result = seccomp_load(filter);
    seccomp_release(filter);
    errno = -result;
    return result ? vkw_fail_errno(err, "cannot load the seccomp filter") : VKW_OK;
}

static enum vkw_code sandbox_system_calls(const Vkw__Confinement *confinement,
                                          struct vkw_error *err)
{
    VKW_TRY(load_filter(SCMP_ACT_ALLOW, refuse_exceptions, err));
    return load_filter(confinement->names_refusals ? refusals_report() : SCMP_ACT_ERRNO(EPERM),
                       loads_nvidia(confinement) ? allow_needed_by_nvidia : allow_needed, err);
}

/* When the machine runs out of memory, a worker goes before any game. */
static void volunteer_for_oom(void)
{
    FILE *score = fopen("/proc/self/oom_score_adj", "we");
    if (!score)
        return;
    fputs("1000", score);
    fclose(score);
}

static bool limit(int resource, uint64_t value)
{
    struct rlimit now;
    if (getrlimit(resource, &now) != 0)
        return false;
    now.rlim_cur = now.rlim_max = VKW_MIN(now.rlim_max, (rlim_t)value);
    return setrlimit(resource, &now) == 0;
}

/* For a daemon that runs as root. */
static bool drop_capabilities(void)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {{0}};
    return syscall(SYS_capset, &header, none) == 0;
}

enum vkw_code sandbox_enter(const Vkw__Confinement *confinement, struct vkw_error *err)
{
    volunteer_for_oom();
    /* A limit of 0 does not stop a dump that is piped to a handler; not being dumpable does. */
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 || !limit(RLIMIT_CORE, 0) ||
        prctl(PR_SET_DUMPABLE, 0) != 0)
        return vkw_fail_errno(err, "cannot give up privileges");
#ifndef VKW_SANITIZED /* the sanitizers' shadow memory is past any limit */
    /* Not RLIMIT_AS: GPU drivers reserve far more address space than they use. */
    if (confinement->memory && !limit(RLIMIT_DATA, confinement->memory))
        return vkw_fail_errno(err, "cannot limit memory");
#endif
    if (confinement->files)
        VKW_TRY(sandbox_files(confinement, err));
    if (!confinement->system_calls)
        return VKW_OK;
    if (!drop_capabilities())
        return vkw_fail_errno(err, "cannot give up capabilities");
    return sandbox_system_calls(confinement, err);
}

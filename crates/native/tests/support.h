/* What the tests share. They run beside `tagward demo`, whose users all have the password "demo". */

#define _GNU_SOURCE
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tagward.h>
#include <unistd.h>

#define KETTLE "uns/brewing/line-1/kettle"
#define SETPOINT KETTLE "/setpoint"
#define GAIN KETTLE "/gain"
#define SECURED "uns/brewing/line-1/fermenter/drain-valve"
#define VERIFIED "uns/brewing/line-1/fermenter/release-batch"

#define BAD_USER_ACCESS_DENIED 0x801F0000u
#define BAD_SESSION_ID_INVALID 0x80250000u
#define BAD_NODE_ID_UNKNOWN 0x80340000u

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
/* The result has this code, a status that is Good only for TAGWARD_GOOD, and a message that holds `words`. */
#define EXPECT(result, code, words) expect(__FILE__, __LINE__, result, code, words)
#define GOOD(result) EXPECT(result, TAGWARD_GOOD, "")
/* Waits for a condition. The limit is only there to end a test that has failed. */
#define EVENTUALLY(condition) \
    for (int tries = 0; !(condition); tries++, usleep(5000)) \
    if (tries > 18000) fail(__FILE__, __LINE__, "it never happened that " #condition)
/* Runs demo-admin.sh. */
#define ADMIN(arguments) CHECK(system("demo-admin.sh " arguments) == 0)

_Noreturn void fail(const char *file, int line, const char *what);
void expect(const char *file, int line, tagward_result result, uint32_t code, const char *words);

tagward_mirror_options mirror_options(void);
tagward_session_options password_of(const char *user);
tagward_signature signature_of(const char *user);
/* Installs the sample policy, and connects to it. */
tagward_mirror *connect_mirror(void);
tagward_session *sign_in(const tagward_mirror *mirror, const char *user);
tagward_scope *scope_at(const char *path);

/* What the callback of a request was given. Its address is the callback's context. */
typedef struct {
    atomic_int calls;
    tagward_result result;
    char message[256];
    void *handle;
    pthread_t thread;
} answer;

void keep_result(void *context, tagward_result result);
void keep_session(void *context, tagward_result result, tagward_session *session);
void keep_write(void *context, tagward_result result, tagward_write *write);
/* Its context is an atomic_int. */
void count_call(void *context);

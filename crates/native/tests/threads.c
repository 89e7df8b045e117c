/* Threads decide on shared handles while the policy changes, and while the session and the mirror are closed. */

#include "support.h"

#define THREADS 4

static tagward_mirror *mirror;
static tagward_session *olga, *carl;
static tagward_scope *setpoint, *gain;
static atomic_int allowed, denied, closed, session_is_closed, mirror_is_closed, may_close_mirror, stop;

static void *decide(void *unused) {
    while (!stop) {
        /* Read first: a decision that begins after the close has returned must be a refusal. */
        bool no_session = session_is_closed, no_mirror = mirror_is_closed;
        tagward_result read = tagward_authorize(olga, TAGWARD_OP_READ, setpoint);
        CHECK(!no_session || read.code == TAGWARD_UNKNOWN_SESSION);
        allowed += read.code == TAGWARD_GOOD;
        denied += read.code == TAGWARD_DENIED;
        closed += no_mirror;
        CHECK(!tagward_is_good(tagward_authorize(olga, TAGWARD_OP_HISTORY_DELETE, gain)));

        tagward_session *own;
        tagward_write *write;
        tagward_watch *watch;
        atomic_int *calls = calloc(1, sizeof *calls);
        GOOD(tagward_session_clone(carl, &own));
        tagward_session_watch(own, count_call, calls, &watch);
        read = tagward_authorize_path(own, TAGWARD_OP_READ, tagward_str(SETPOINT));
        CHECK(read.code == TAGWARD_UNKNOWN_SESSION || (read.code == TAGWARD_GOOD && !no_mirror));
        CHECK(!tagward_is_good(tagward_authorize_write(own, TAGWARD_OP_WRITE, setpoint, tagward_str("1"), &write)));
        /* Each thread has its own message. */
        EXPECT(tagward_authorize(own, TAGWARD_OP_READ, NULL), TAGWARD_INVALID_ARGUMENT, "`scope` is NULL");
        tagward_session_free(own);
        tagward_watch_free(watch);
        /* Valgrind would see a callback that came after this. */
        free(calls);
        usleep(10000);
    }
    return unused;
}

static void *open_and_close_mirror(void *unused) {
    tagward_session_options anonymous = {.size = sizeof anonymous, .sign_in = TAGWARD_SIGN_IN_ANONYMOUS};
    answer opened = {0};
    EVENTUALLY(may_close_mirror);
    bool accepted = tagward_is_good(tagward_session_open_async(mirror, &anonymous, keep_session, &opened));
    GOOD(tagward_mirror_close(mirror));
    mirror_is_closed = 1;
    CHECK(opened.calls == accepted && !tagward_is_good(tagward_session_check(opened.handle)));
    tagward_session_free(opened.handle);
    return unused;
}

int main(void) {
    mirror = connect_mirror();
    olga = sign_in(mirror, "olga");
    carl = sign_in(mirror, "carl");
    setpoint = scope_at(SETPOINT);
    gain = scope_at(GAIN);
    pthread_t threads[2 * THREADS];
    for (int i = 0; i < 2 * THREADS; i++)
        CHECK(!pthread_create(&threads[i], NULL, i < THREADS ? decide : open_and_close_mirror, NULL));

    for (int round = 0; round < 2; round++) {
        ADMIN("revoke");
        denied = 0;
        EVENTUALLY(denied > 2 * THREADS);
        ADMIN("policy");
        allowed = 0;
        EVENTUALLY(allowed > 2 * THREADS);
    }
    GOOD(tagward_session_close(olga));
    session_is_closed = 1;
    may_close_mirror = 1;
    EVENTUALLY(closed > 2 * THREADS);
    stop = 1;
    for (int i = 0; i < 2 * THREADS; i++) CHECK(!pthread_join(threads[i], NULL));
    tagward_mirror_free(mirror);
    tagward_session_free(olga);
    tagward_session_free(carl);
    tagward_scope_free(setpoint);
    tagward_scope_free(gain);
}

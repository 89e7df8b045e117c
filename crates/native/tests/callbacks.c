/* Callbacks: where they run, what they may do, and that none comes after its handle is freed. */

#include "support.h"

static tagward_mirror *mirror;
static tagward_session *olga;
static tagward_scope *setpoint;

static bool may_read(void) { return tagward_is_good(tagward_authorize(olga, TAGWARD_OP_READ, setpoint)); }

static void opening_and_closing(void) {
    tagward_session_options right = password_of("omar"), wrong = password_of("nobody");
    answer opened = {0}, refused = {0}, closed = {0};
    GOOD(tagward_session_open_async(mirror, &right, keep_session, &opened));
    GOOD(tagward_session_open_async(mirror, &wrong, keep_session, &refused));
    EVENTUALLY(opened.calls == 1 && refused.calls == 1);
    GOOD(opened.result);
    CHECK(!pthread_equal(opened.thread, pthread_self()) && !strcmp(tagward_session_user(opened.handle), "omar"));
    CHECK(refused.result.code == TAGWARD_INVALID_CREDENTIALS && !refused.handle && strstr(refused.message, "403"));

    GOOD(tagward_session_close_async(opened.handle, keep_result, &closed));
    EXPECT(tagward_session_check(opened.handle), TAGWARD_UNKNOWN_SESSION, "");
    tagward_session_free(opened.handle);
    EVENTUALLY(closed.calls == 1);
    GOOD(closed.result);
}

typedef struct {
    tagward_watch *watch;
    atomic_int began, may_end, ended;
} listener;

static void block_and_free_itself(void *context) {
    listener *self = context;
    tagward_session *other = sign_in(mirror, "erik");
    GOOD(tagward_session_close(other));
    tagward_session_free(other);
    GOOD(tagward_mirror_flush(mirror));
    tagward_watch_free(self->watch);
    self->ended++;
}

static void wait_for_the_test(void *context) {
    listener *self = context;
    self->began++;
    EVENTUALLY(self->may_end);
    self->ended++;
}

static void *free_watch(void *context) {
    listener *self = context;
    tagward_watch_free(self->watch);
    CHECK(self->ended == 1);
    return NULL;
}

static void freeing_watches(void) {
    listener once = {0}, slow = {0};
    atomic_int queued = 0, witness = 0;
    tagward_watch *queued_watch, *witness_watch;
    GOOD(tagward_mirror_watch(mirror, block_and_free_itself, &once, &once.watch));
    ADMIN("revoke");
    EVENTUALLY(once.ended == 1 && !may_read());

    GOOD(tagward_session_watch(olga, wait_for_the_test, &slow, &slow.watch));
    ADMIN("policy");
    EVENTUALLY(slow.began == 1);
    /* While a callback is stuck, the mirror still follows the service. */
    GOOD(tagward_session_watch(olga, count_call, &queued, &queued_watch));
    GOOD(tagward_session_watch(olga, count_call, &witness, &witness_watch));
    ADMIN("revoke");
    EVENTUALLY(!may_read());
    /* A call that is queued is dropped with its watch, and one that is running is waited for. */
    tagward_watch_free(queued_watch);
    pthread_t freeing;
    CHECK(!pthread_create(&freeing, NULL, free_watch, &slow));
    ADMIN("policy");
    slow.may_end = 1;
    CHECK(!pthread_join(freeing, NULL));
    EVENTUALLY(witness > 0 && may_read());
    tagward_watch_free(witness_watch);
    CHECK(once.ended == 1 && slow.began == 1 && queued == 0);
}

static answer last_request;

static void free_everything(void *context) {
    listener *self = context;
    tagward_session_options erik = password_of("erik");
    GOOD(tagward_session_open_async(mirror, &erik, keep_session, &last_request));
    tagward_session_free(olga);
    tagward_mirror_free(mirror);
    CHECK(last_request.calls == 1);
    tagward_session_free(last_request.handle);
    tagward_watch_free(self->watch);
    self->ended++;
}

int main(void) {
    mirror = connect_mirror();
    olga = sign_in(mirror, "olga");
    setpoint = scope_at(SETPOINT);
    opening_and_closing();
    freeing_watches();

    listener last = {0};
    GOOD(tagward_session_watch(olga, free_everything, &last, &last.watch));
    ADMIN("revoke");
    EVENTUALLY(last.ended == 1);
    tagward_scope_free(setpoint);
}

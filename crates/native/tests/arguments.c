/* Any failure is a refusal: NULL, text that is not UTF-8, an unknown number, a wrong size, and a panic. */

#include "support.h"

#define INVALID(result, words) EXPECT(result, TAGWARD_INVALID_ARGUMENT, words)

/* Only a debug build of the library has it. 1 makes the next call panic, and 2 the next request's task. */
void tagward_debug_panic(uint32_t place);
#define PANICS(place, result) \
    (tagward_debug_panic(place), EXPECT(result, TAGWARD_INTERNAL_ERROR, "panicked: a test asked for this panic"))

/* What an output holds before a call, to show that a failure sets it to NULL. */
#define GARBAGE ((void *)&mirror)

static tagward_mirror *mirror;
static tagward_session *olga;
static tagward_scope *setpoint;
static const tagward_text absent, not_utf8 = {"uns/\xff", 5}, one = {"1", 1};

static void null_pointers(void) {
    tagward_mirror_options options = mirror_options();
    tagward_session_options user = password_of("olga");
    tagward_signature signer = signature_of("olga");
    tagward_mirror *no_mirror = GARBAGE;
    tagward_session *session = GARBAGE;
    tagward_scope *scope = GARBAGE;
    tagward_write *write = GARBAGE;
    tagward_watch *watch = GARBAGE;
    tagward_rights rights = {.operations = ~0ull, .mask = ~0u, .user_access_level = 3, .user_executable = true};
    tagward_mirror_status status = {.size = sizeof status, .connection = {.code = TAGWARD_GOOD}};
    size_t count;
    answer never = {0};
    const tagward_operation op = TAGWARD_OP_WRITE;

    INVALID(tagward_mirror_connect(NULL, &no_mirror), "`options` is NULL");
    INVALID(tagward_mirror_connect(&options, NULL), "`mirror` is NULL");
    INVALID(tagward_mirror_close(NULL), "`mirror` is NULL");
    INVALID(tagward_mirror_flush(NULL), "`mirror` is NULL");
    INVALID(tagward_mirror_close_strays(NULL, &count), "`mirror` is NULL");
    INVALID(tagward_mirror_close_strays(mirror, NULL), "`count` is NULL");
    INVALID(tagward_mirror_set_key(NULL, one), "`mirror` is NULL");
    INVALID(tagward_mirror_set_key(mirror, absent), "`key` is NULL");
    INVALID(tagward_mirror_get_status(NULL, &status), "`mirror` is NULL");
    INVALID(tagward_mirror_get_status(mirror, NULL), "`status` is NULL");
    INVALID(tagward_mirror_watch(NULL, count_call, NULL, &watch), "`mirror` is NULL");
    INVALID(tagward_mirror_watch(mirror, NULL, NULL, &watch), "`callback` is NULL");
    INVALID(tagward_session_watch(NULL, count_call, NULL, &watch), "`session` is NULL");
    INVALID(tagward_session_watch(olga, count_call, NULL, NULL), "`watch` is NULL");
    INVALID(tagward_session_open(NULL, &user, &session), "`mirror` is NULL");
    INVALID(tagward_session_open(mirror, NULL, &session), "`options` is NULL");
    INVALID(tagward_session_open(mirror, &user, NULL), "`session` is NULL");
    INVALID(tagward_session_open_async(NULL, &user, keep_session, &never), "`mirror` is NULL");
    INVALID(tagward_session_open_async(mirror, &user, NULL, &never), "`callback` is NULL");
    INVALID(tagward_session_close(NULL), "`session` is NULL");
    INVALID(tagward_session_close_async(NULL, keep_result, &never), "`session` is NULL");
    INVALID(tagward_session_clone(NULL, &session), "`session` is NULL");
    INVALID(tagward_session_check(NULL), "`session` is NULL");
    INVALID(tagward_scope_from_path(absent, &scope), "`path` is NULL");
    INVALID(tagward_scope_from_path((tagward_text){NULL, 3}, &scope), "`path` is NULL");
    INVALID(tagward_scope_from_path(one, NULL), "`scope` is NULL");
    INVALID(tagward_scope_from_id(absent, &scope), "`id` is NULL");
    INVALID(tagward_scope_from_segments(NULL, 2, &scope), "`segments` is NULL");
    INVALID(tagward_authorize(NULL, op, setpoint), "`session` is NULL");
    INVALID(tagward_authorize(olga, op, NULL), "`scope` is NULL");
    INVALID(tagward_authorize_with(olga, op, setpoint, NULL), "`with` is NULL");
    INVALID(tagward_authorize_path(NULL, op, tagward_str(SETPOINT)), "`session` is NULL");
    INVALID(tagward_authorize_path(olga, op, tagward_str(NULL)), "`path` is NULL");
    INVALID(tagward_authorize_id(olga, op, absent), "`id` is NULL");
    INVALID(tagward_permissions(NULL, setpoint, &rights), "`session` is NULL");
    INVALID(tagward_permissions(olga, NULL, &rights), "`scope` is NULL");
    INVALID(tagward_permissions(olga, setpoint, NULL), "`rights` is NULL");
    INVALID(tagward_authorize_write(NULL, op, setpoint, one, &write), "`session` is NULL");
    INVALID(tagward_authorize_write(olga, op, setpoint, absent, &write), "`value` is NULL");
    INVALID(tagward_authorize_write(olga, op, setpoint, one, NULL), "`write` is NULL");
    INVALID(tagward_authorize_write_with(olga, op, setpoint, NULL, one, &write), "`with` is NULL");
    INVALID(tagward_authorize_signed_write(olga, op, setpoint, one, NULL, NULL, &write), "`signer` is NULL");
    INVALID(tagward_authorize_signed_write_async(olga, op, NULL, one, &signer, NULL, keep_write, &never), "`scope`");
    INVALID(tagward_authorize_signed_write_async(olga, op, setpoint, one, &signer, NULL, NULL, NULL), "`callback`");
    INVALID(tagward_write_finish(NULL, 0), "`write` is NULL");

    CHECK(!no_mirror && !session && !scope && !write && !watch && !never.calls);
    CHECK(!rights.operations && !rights.mask && !rights.user_access_level && !rights.user_executable);
    CHECK(!tagward_is_good(status.connection));
    CHECK(!tagward_session_id(NULL) && !tagward_session_user(NULL) && !tagward_operation_from_name(absent));
    tagward_mirror_free(NULL);
    tagward_session_free(NULL);
    tagward_scope_free(NULL);
    tagward_write_free(NULL);
    tagward_watch_free(NULL);
}

static void bad_text_and_operations(void) {
    tagward_scope *scope;
    tagward_write *write;
    INVALID(tagward_authorize_path(olga, TAGWARD_OP_READ, not_utf8), "`path` is not UTF-8, at byte 4");
    INVALID(tagward_authorize_id(olga, TAGWARD_OP_READ, not_utf8), "`id` is not UTF-8");
    INVALID(tagward_authorize_write(olga, TAGWARD_OP_WRITE, setpoint, not_utf8, &write), "`value` is not UTF-8");
    INVALID(tagward_scope_from_segments((tagward_text[]){one, not_utf8}, 2, &scope), "`segments[1]` is not UTF-8");
    INVALID(tagward_scope_from_path((tagward_text){"uns", SIZE_MAX}, &scope), "cannot have the length");
    /* A zero byte does not cut the path down to one that is allowed. */
    tagward_text with_zero = {SETPOINT "\0x", sizeof SETPOINT + 1};
    EXPECT(tagward_authorize_path(olga, TAGWARD_OP_READ, with_zero), TAGWARD_INVALID_SCOPE, "control character");
    EXPECT(tagward_scope_from_path(tagward_str(""), &scope), TAGWARD_INVALID_SCOPE, "cannot be empty");
    EXPECT(tagward_scope_from_id(tagward_str(""), &scope), TAGWARD_INVALID_SCOPE, "cannot be empty");
    EXPECT(tagward_scope_from_segments(NULL, 0, &scope), TAGWARD_INVALID_SCOPE, "no segments");

    const tagward_operation unknown[] = {0, 27, 256 + TAGWARD_OP_READ, UINT32_MAX};
    for (size_t i = 0; i < sizeof unknown / sizeof *unknown; i++) {
        INVALID(tagward_authorize(olga, unknown[i], setpoint), "not one of the TAGWARD_OP_ constants");
        INVALID(tagward_authorize_path(olga, unknown[i], tagward_str(SETPOINT)), "`operation`");
        INVALID(tagward_authorize_write(olga, unknown[i], setpoint, one, &write), "`operation`");
    }
    CHECK(tagward_operation_from_name(tagward_str("Fly")) == 0);

    /* A result never shows the details of another. */
    tagward_result first = tagward_authorize(NULL, TAGWARD_OP_READ, setpoint);
    INVALID(tagward_authorize(olga, TAGWARD_OP_READ, NULL), "`scope` is NULL");
    INVALID(first, "an argument is NULL");
    EXPECT((tagward_result){0}, TAGWARD_NO_RESULT, "nothing was decided");
}

#define OPEN_FAILS(change, code, words) \
    do { \
        tagward_session_options options = password_of("olga"); \
        tagward_session *session = GARBAGE; \
        options.change; \
        EXPECT(tagward_session_open(mirror, &options, &session), TAGWARD_##code, words); \
        CHECK(!session); \
    } while (0)

#define CONNECT_FAILS(change, code, words) \
    do { \
        tagward_mirror_options options = mirror_options(); \
        tagward_mirror *other = GARBAGE; \
        options.change; \
        EXPECT(tagward_mirror_connect(&options, &other), TAGWARD_##code, words); \
        CHECK(!other); \
    } while (0)

static void bad_options(void) {
    CONNECT_FAILS(size = 0, INVALID_ARGUMENT, "`options.size` is 0");
    CONNECT_FAILS(size = SIZE_MAX, INVALID_ARGUMENT, "`options.size`");
    CONNECT_FAILS(urls = absent, INVALID_ARGUMENT, "`options.urls` is NULL");
    CONNECT_FAILS(urls = tagward_str("http://127.0.0.1:1, ftp://127.0.0.1"), INVALID_ARGUMENT, "service URL 2");
    CONNECT_FAILS(key = not_utf8, INVALID_ARGUMENT, "`options.key` is not UTF-8");
    CONNECT_FAILS(key = tagward_str("tw_wrong"), KEY_REJECTED, "invalid_key");
    CONNECT_FAILS(cluster = tagward_str(""), INVALID_ARGUMENT, "`options.cluster`: a name cannot be empty");
    CONNECT_FAILS(authorities = one, INVALID_ARGUMENT, "authorities");
    CONNECT_FAILS(identity = one, INVALID_ARGUMENT, "client certificate");
    CONNECT_FAILS(flags = 4, INVALID_ARGUMENT, "unknown bits 0x4");

    /* A missing user is not anonymous, and a missing password does not assert the user's identity. */
    OPEN_FAILS(user = absent, INVALID_ARGUMENT, "`options.user` is NULL");
    OPEN_FAILS(password = absent, INVALID_ARGUMENT, "`options.password` is NULL");
    OPEN_FAILS(password = not_utf8, INVALID_ARGUMENT, "`options.password` is not UTF-8");
    OPEN_FAILS(password = ((tagward_text){"demo\0x", 6}), INVALID_CREDENTIALS, "invalid_credentials");
    OPEN_FAILS(sign_in = TAGWARD_SIGN_IN_ANONYMOUS, INVALID_ARGUMENT, "`options.user` is set");
    OPEN_FAILS(sign_in = TAGWARD_SIGN_IN_ASSERTED, INVALID_ARGUMENT, "`options.password` is set");
    OPEN_FAILS(sign_in = TAGWARD_SIGN_IN_ASSERTED; options.password = absent, KEY_REJECTED, "forbidden");
    OPEN_FAILS(sign_in = 3, INVALID_ARGUMENT, "`options.sign_in`");
    OPEN_FAILS(security_mode = 4, INVALID_ARGUMENT, "`options.security_mode`");
    OPEN_FAILS(zone_count = 1, INVALID_ARGUMENT, "`options.zones` is NULL");
    OPEN_FAILS(application = ((tagward_text){NULL, 1}), INVALID_ARGUMENT, "`options.application` is NULL");
    OPEN_FAILS(reserved = 1, INVALID_ARGUMENT, "`options.reserved`");
}

/* A program that was built with a later header works until it uses what this library does not have. */
static void larger_structures(void) {
    struct {
        tagward_session_options known;
        uint64_t later;
    } options = {password_of("olga"), 0};
    tagward_session *session;
    options.known.size = sizeof options;
    GOOD(tagward_session_open(mirror, &options.known, &session));
    tagward_session_free(session);
    options.later = 1;
    INVALID(tagward_session_open(mirror, &options.known, &session), "this version of libtagward does not know");

    struct {
        tagward_mirror_status known;
        uint64_t later;
    } status = {{.size = sizeof status}, 1};
    GOOD(tagward_mirror_get_status(mirror, &status.known));
    CHECK(status.known.generation > 0 && status.known.size == sizeof status && status.later == 0);
}

/* Each of these would be good without the panic. */
static void panics(void) {
    tagward_session_options user = password_of("olga");
    tagward_signature signer = signature_of("olga");
    tagward_session *session;
    tagward_write *write;
    tagward_rights rights;
    answer opened = {0};
    PANICS(1, tagward_authorize(olga, TAGWARD_OP_READ, setpoint));
    PANICS(1, tagward_authorize_with(olga, TAGWARD_OP_READ, setpoint, setpoint));
    PANICS(1, tagward_authorize_path(olga, TAGWARD_OP_READ, tagward_str(SETPOINT)));
    PANICS(1, tagward_authorize_id(olga, TAGWARD_OP_READ, tagward_str("ns=2;i=7")));
    PANICS(1, tagward_permissions(olga, setpoint, &rights));
    PANICS(1, tagward_authorize_write(olga, TAGWARD_OP_WRITE, setpoint, one, &write));
    CHECK(!write && !rights.operations && !rights.user_access_level);
    PANICS(2, tagward_session_open(mirror, &user, &session));
    PANICS(2, tagward_authorize_signed_write(olga, TAGWARD_OP_WRITE, setpoint, one, &signer, NULL, &write));
    tagward_debug_panic(2);
    GOOD(tagward_session_open_async(mirror, &user, keep_session, &opened));
    EVENTUALLY(opened.calls == 1);
    CHECK(opened.result.code == TAGWARD_INTERNAL_ERROR && strstr(opened.message, "panicked"));
    CHECK(!session && !write && !opened.handle);

    GOOD(tagward_authorize(olga, TAGWARD_OP_READ, setpoint));
    tagward_session_free(sign_in(mirror, "olga"));
}

int main(void) {
    mirror = connect_mirror();
    olga = sign_in(mirror, "olga");
    setpoint = scope_at(SETPOINT);
    null_pointers();
    bad_text_and_operations();
    bad_options();
    larger_structures();
    panics();
    tagward_scope_free(setpoint);
    tagward_session_free(olga);
    tagward_mirror_free(mirror);
}

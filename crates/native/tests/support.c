#include "support.h"

void fail(const char *file, int line, const char *what) {
    fprintf(stderr, "%s:%d: failed: %s\n", file, line, what);
    _exit(1);
}

void expect(const char *file, int line, tagward_result result, uint32_t code, const char *words) {
    const char *message = tagward_message(result);
    uint32_t status = tagward_status_code(result);
    bool good = code == TAGWARD_GOOD;
    if (result.code != code || tagward_is_good(result) != good || (good ? status != 0 : status >> 30 != 2) ||
        !*message || !strstr(message, words)) {
        fprintf(stderr, "got %u (%s), status 0x%08X, \"%s\"; expected %u and \"%s\"\n", result.code,
                tagward_result_name(result), status, message, code, words);
        fail(file, line, "the result");
    }
}

tagward_mirror_options mirror_options(void) {
    return (tagward_mirror_options){
        .size = sizeof(tagward_mirror_options),
        .urls = tagward_str(getenv("TAGWARD_URL")),
        .key = tagward_str(getenv("TAGWARD_KEY")),
        .cluster = tagward_str("brewery"),
        .timeout_ms = 90000,
    };
}

tagward_session_options password_of(const char *user) {
    return (tagward_session_options){
        .size = sizeof(tagward_session_options), .user = tagward_str(user), .password = tagward_str("demo")};
}

tagward_signature signature_of(const char *user) {
    return (tagward_signature){
        .size = sizeof(tagward_signature), .user = tagward_str(user), .password = tagward_str("demo")};
}

tagward_mirror *connect_mirror(void) {
    /* A deadlock ends the test. */
    alarm(300);
    ADMIN("policy");
    tagward_mirror_options options = mirror_options();
    tagward_mirror *mirror;
    GOOD(tagward_mirror_connect(&options, &mirror));
    return mirror;
}

tagward_session *sign_in(const tagward_mirror *mirror, const char *user) {
    tagward_session_options options = password_of(user);
    tagward_session *session;
    GOOD(tagward_session_open(mirror, &options, &session));
    return session;
}

tagward_scope *scope_at(const char *path) {
    tagward_scope *scope;
    GOOD(tagward_scope_from_path(tagward_str(path), &scope));
    return scope;
}

void keep_result(void *context, tagward_result result) {
    answer *kept = context;
    kept->result = result;
    kept->thread = pthread_self();
    snprintf(kept->message, sizeof kept->message, "%s", tagward_message(result));
    kept->calls++;
}

void keep_session(void *context, tagward_result result, tagward_session *session) {
    ((answer *)context)->handle = session;
    keep_result(context, result);
}

void keep_write(void *context, tagward_result result, tagward_write *write) {
    ((answer *)context)->handle = write;
    keep_result(context, result);
}

void count_call(void *context) { ++*(atomic_int *)context; }

/* Closed sessions, closed mirrors, and a service that does not answer. */

#include "support.h"

#include <arpa/inet.h>
#include <dirent.h>
#include <signal.h>

static tagward_scope *setpoint;

static void refuses_everything(const tagward_session *session) {
    const uint32_t closed = TAGWARD_UNKNOWN_SESSION;
    tagward_rights rights;
    tagward_write *write;
    EXPECT(tagward_authorize(session, TAGWARD_OP_READ, setpoint), closed, "the session is not open");
    EXPECT(tagward_authorize_with(session, TAGWARD_OP_READ, setpoint, setpoint), closed, "");
    EXPECT(tagward_authorize_path(session, TAGWARD_OP_READ, tagward_str(SETPOINT)), closed, "");
    EXPECT(tagward_authorize_id(session, TAGWARD_OP_READ, tagward_str("ns=2;i=7")), closed, "");
    EXPECT(tagward_authorize_write(session, TAGWARD_OP_WRITE, setpoint, tagward_str("1"), &write), closed, "");
    EXPECT(tagward_permissions(session, setpoint, &rights), closed, "");
    CHECK(!write && !rights.operations && !rights.mask && !rights.user_access_level);
    CHECK(tagward_status_code(tagward_session_check(session)) == BAD_SESSION_ID_INVALID);
}

static size_t strays(const tagward_mirror *mirror) {
    size_t count;
    GOOD(tagward_mirror_close_strays(mirror, &count));
    return count;
}

/* The id of a thread whose name begins so, or 0. */
static pid_t thread_named(const char *start) {
    DIR *tasks = opendir("/proc/self/task");
    pid_t found = 0;
    for (struct dirent *entry; (entry = readdir(tasks));) {
        char path[300], name[32];
        snprintf(path, sizeof path, "/proc/self/task/%s/comm", entry->d_name);
        FILE *file = fopen(path, "r");
        if (!file) continue;
        if (fgets(name, sizeof name, file) && !strncmp(name, start, strlen(start))) found = atoi(entry->d_name);
        fclose(file);
    }
    closedir(tasks);
    return found;
}

static void sessions_and_mirrors(void) {
    tagward_mirror *mirror = connect_mirror(), *next_run = connect_mirror();
    /* What a write to a closed socket does to that thread. By default it would end the process. */
    CHECK(signal(SIGPIPE, SIG_DFL) != SIG_ERR && !tgkill(getpid(), thread_named("tagward-io"), SIGPIPE));
    strays(mirror);
    tagward_session *first = sign_in(mirror, "olga"), *second, *third;
    GOOD(tagward_session_clone(first, &second));
    GOOD(tagward_session_clone(first, &third));
    tagward_session_free(first);
    GOOD(tagward_authorize(second, TAGWARD_OP_READ, setpoint));
    GOOD(tagward_session_close(second));
    GOOD(tagward_session_close(second));
    refuses_everything(second);
    refuses_everything(third);
    tagward_session_free(second);
    tagward_session_free(third);

    first = sign_in(mirror, "olga");
    GOOD(tagward_session_close_async(first, NULL, NULL));
    refuses_everything(first);
    tagward_session_free(first);
    tagward_session_free(sign_in(mirror, "olga"));
    GOOD(tagward_mirror_flush(mirror));
    first = sign_in(mirror, "olga");
    CHECK(strays(next_run) == 1);
    tagward_session_free(first);

    tagward_session *olga = sign_in(mirror, "olga");
    tagward_session_options options = password_of("olga");
    tagward_mirror_status status = {.size = sizeof status};
    tagward_watch *watch;
    answer never = {0};
    GOOD(tagward_mirror_close(mirror));
    GOOD(tagward_mirror_close(mirror));
    CHECK(strays(next_run) == 0);
    refuses_everything(olga);
    EXPECT(tagward_session_open(mirror, &options, &first), TAGWARD_MIRROR_CLOSED, "closed");
    EXPECT(tagward_session_open_async(mirror, &options, keep_session, &never), TAGWARD_MIRROR_CLOSED, "");
    EXPECT(tagward_mirror_watch(mirror, count_call, &never.calls, &watch), TAGWARD_MIRROR_CLOSED, "");
    GOOD(tagward_mirror_get_status(mirror, &status));
    EXPECT(status.connection, TAGWARD_MIRROR_CLOSED, "");
    tagward_mirror_free(mirror);
    refuses_everything(olga);
    EXPECT(tagward_session_close_async(olga, keep_result, &never), TAGWARD_MIRROR_CLOSED, "");
    tagward_session_free(olga);
    tagward_mirror_free(next_run);
    CHECK(!never.calls);
}

static void a_silent_service(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(!bind(listener, (struct sockaddr *)&address, size) && !listen(listener, 64));
    CHECK(!getsockname(listener, (struct sockaddr *)&address, &size));
    char url[64];
    snprintf(url, sizeof url, "http://127.0.0.1:%d", ntohs(address.sin_port));

    tagward_mirror *mirror;
    tagward_mirror_options options = mirror_options();
    options.urls = tagward_str(url);
    options.timeout_ms = 200;
    EXPECT(tagward_mirror_connect(&options, &mirror), TAGWARD_UNREACHABLE, url);

    /* The request would wait for an hour, so the test ends only if neither the call nor the close waits for it. */
    options.timeout_ms = 3600000;
    options.flags = TAGWARD_MIRROR_START_OFFLINE;
    GOOD(tagward_mirror_connect(&options, &mirror));
    tagward_mirror_status status = {.size = sizeof status};
    GOOD(tagward_mirror_get_status(mirror, &status));
    EXPECT(status.connection, TAGWARD_UNREACHABLE, "");
    tagward_session_options olga = password_of("olga");
    /* With an id of the gateway's, the mirror has no session to clean up after the request. */
    olga.id = tagward_str("chosen");
    answer opened = {0};
    GOOD(tagward_session_open_async(mirror, &olga, keep_session, &opened));
    CHECK(opened.calls == 0);
    tagward_mirror_free(mirror);
    CHECK(opened.calls == 1 && opened.result.code == TAGWARD_MIRROR_CLOSED && !opened.handle);
    close(listener);
}

int main(void) {
    setpoint = scope_at(SETPOINT);
    sessions_and_mirrors();
    a_silent_service();
    tagward_scope_free(setpoint);
    EVENTUALLY(!thread_named("tagward-"));
}

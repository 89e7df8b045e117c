/* The contestant in C of languages.rs. Its arguments are the file of questions, the URL, the user and the password. */

#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <tagward.h>
#include <time.h>

#include "../tests/counting_allocator.h"

typedef struct {
    tagward_operation operation;
    tagward_scope *scope;
} question;

static question questions[200000];

static void require(tagward_result result) {
    if (tagward_is_good(result)) return;
    fprintf(stderr, "%s\n", tagward_message(result));
    exit(1);
}

static long long thread_nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static size_t pass(const tagward_session *session, const question *asked, size_t count, size_t repeats) {
    size_t allowed = 0;
    while (repeats--)
        for (size_t i = 0; i < count; i++)
            allowed += tagward_is_good(tagward_authorize(session, asked[i].operation, asked[i].scope));
    return allowed;
}

int main(int argc, char **argv) {
    FILE *file = argc == 5 ? fopen(argv[1], "r") : NULL;
    if (!file) return 2;
    char operation[32], path[256];
    size_t total = 0;
    for (; total < sizeof questions / sizeof *questions && fscanf(file, "%31s %255s", operation, path) == 2; total++) {
        questions[total].operation = tagward_operation_from_name(tagward_str(operation));
        require(tagward_scope_from_path(tagward_str(path), &questions[total].scope));
    }
    tagward_mirror_options service = {.size = sizeof service, .urls = tagward_str(argv[2]), .timeout_ms = 60000,
                                      .key = tagward_str(getenv("TAGWARD_KEY")), .cluster = tagward_str("plant")};
    tagward_session_options user = {.size = sizeof user, .user = tagward_str(argv[3]), .password = tagward_str(argv[4])};
    tagward_mirror *mirror;
    tagward_session *session;
    require(tagward_mirror_connect(&service, &mirror));
    require(tagward_session_open(mirror, &user, &session));

    size_t first, count, repeats;
    for (; scanf("%zu %zu %zu", &first, &count, &repeats) == 3 && first + count <= total; fflush(stdout)) {
        for (int warm = 0; warm < 2; warm++) pass(session, questions + first, count, repeats);
        allocations = 0;
        long long began = thread_nanoseconds();
        size_t allowed = pass(session, questions + first, count, repeats);
        long long spent = thread_nanoseconds() - began;
        int allocated = allocations;
        require(tagward_mirror_flush(mirror));
        printf("%lld %zu %d\n", spent, allowed, allocated);
    }
    tagward_mirror_free(mirror);
}

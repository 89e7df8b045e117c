/* Writes, calls and signed writes, and what the audit trail then holds. */

#include "support.h"

static tagward_session *olga;

/* Waits for a record of this session that holds each of the texts, which are quoted for the shell. */
static void recorded(const char *texts) {
    char command[512];
    snprintf(command, sizeof command, "demo-admin.sh recorded %s %s", tagward_session_id(olga), texts);
    CHECK(system(command) == 0);
}

static void finish(tagward_write *write, uint32_t status) {
    GOOD(tagward_write_finish(write, status));
    EXPECT(tagward_write_finish(write, 0), TAGWARD_INVALID_ARGUMENT, "finished already");
    tagward_write_free(write);
}

static void unsigned_writes(void) {
    tagward_scope *setpoint = scope_at(SETPOINT), *gain = scope_at(GAIN), *boil = scope_at(KETTLE "/start-boil");
    tagward_scope *kettle = scope_at(KETTLE), *filler = scope_at("uns/packaging/bottling/filler");
    tagward_write *write;
    GOOD(tagward_authorize_write(olga, TAGWARD_OP_WRITE, setpoint, tagward_str("72.5 °C"), &write));
    finish(write, 0x803C0000);
    GOOD(tagward_authorize_write(olga, TAGWARD_OP_WRITE, setpoint, tagward_str("abandoned"), &write));
    tagward_write_free(write);
    EXPECT(tagward_authorize_write(olga, TAGWARD_OP_WRITE, gain, tagward_str("9.75"), &write), TAGWARD_NO_GRANT, "");
    CHECK(!write);
    GOOD(tagward_authorize_write_with(olga, TAGWARD_OP_CALL, boil, kettle, tagward_str("[60]"), &write));
    finish(write, 0);
    EXPECT(tagward_authorize_write_with(olga, TAGWARD_OP_CALL, boil, filler, tagward_str("[]"), &write),
           TAGWARD_NO_GRANT, "");

    recorded("'\"value\":\"72.5 °C\"' '\"reason\":\"granted\"'");
    recorded("setpoint '\"upstream_status\":2151415808'");
    recorded("'\"value\":\"abandoned\"'");
    recorded("'\"value\":\"9.75\"' '\"reason\":\"no_grant\"'");
    recorded("start-boil '\"value\":\"[60]\"'");
    tagward_scope *all[] = {setpoint, gain, boil, kettle, filler};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) tagward_scope_free(all[i]);
}

static void signed_writes(void) {
    tagward_scope *secured = scope_at(SECURED), *verified = scope_at(VERIFIED);
    tagward_signature signer = signature_of("olga"), verifier = signature_of("sara"), wrong = signer;
    const tagward_operation op = TAGWARD_OP_WRITE;
    tagward_text value = tagward_str("open");
    tagward_write *write;
    signer.comment = tagward_str("end of batch");
    verifier.meaning = tagward_str("Approved");
    wrong.password = tagward_str("wrong");

    EXPECT(tagward_authorize_write(olga, op, secured, value, &write), TAGWARD_SIGNATURE_REQUIRED, "");
    EXPECT(tagward_authorize_signed_write(olga, op, secured, value, &wrong, NULL, &write), TAGWARD_INVALID_SIGNATURE, "");
    EXPECT(tagward_authorize_signed_write(olga, op, verified, value, &signer, NULL, &write), TAGWARD_VERIFIER_REQUIRED, "");
    CHECK(!write);
    GOOD(tagward_authorize_signed_write(olga, op, secured, value, &signer, NULL, &write));
    finish(write, 0);
    recorded("drain-valve '\"value\":\"open\"' 'end of batch' '\"reason\":\"granted\"'");
    recorded("drain-valve '\"upstream_status\":0'");

    answer asked = {0};
    GOOD(tagward_authorize_signed_write_async(olga, op, verified, value, &signer, &verifier, keep_write, &asked));
    /* The request has its own copy of every argument. */
    tagward_scope_free(verified);
    EVENTUALLY(asked.calls == 1);
    GOOD(asked.result);
    finish(asked.handle, 0);
    recorded("release-batch '\"verifier_meaning\":\"Approved\"'");

    GOOD(tagward_session_close(olga));
    EXPECT(tagward_authorize_signed_write(olga, op, secured, value, &signer, NULL, &write), TAGWARD_UNKNOWN_SESSION, "");
    tagward_scope_free(secured);
}

int main(void) {
    tagward_mirror *mirror = connect_mirror();
    olga = sign_in(mirror, "olga");
    unsigned_writes();
    GOOD(tagward_mirror_flush(mirror));
    signed_writes();
    tagward_session_free(olga);

    /* Freeing the mirror sends what is still queued. */
    tagward_scope *setpoint = scope_at(SETPOINT);
    tagward_write *write;
    olga = sign_in(mirror, "olga");
    GOOD(tagward_authorize_write(olga, TAGWARD_OP_WRITE, setpoint, tagward_str("the last"), &write));
    tagward_mirror_free(mirror);
    recorded("'the last'");
    finish(write, 0);
    tagward_session_free(olga);
    tagward_scope_free(setpoint);
}

//! The model's tables and its rules of spelling, written out a second time.

pub(crate) const BROWSE: u32 = 1;
pub(crate) const WRITE: u32 = 64;
const CALL: u32 = 4096;
// The model gives the six refinements no numbers. These are in another order than the evaluator's.
const ACKNOWLEDGE: u32 = 1 << 26;
const CONFIRM: u32 = 1 << 27;
const SHELVE: u32 = 1 << 28;
pub(crate) const VERIFY: u32 = 1 << 29;
pub(crate) const CONFIGURE: u32 = 1 << 30;
pub(crate) const TUNE: u32 = 1 << 31;

pub(crate) fn bit(name: &str) -> u32 {
    match name {
        "Browse" => BROWSE,
        "ReadRolePermissions" => 2,
        "WriteAttribute" => 4,
        "WriteRolePermissions" => 8,
        "WriteHistorizing" => 16,
        "Read" => 32,
        "Write" | "WriteOperate" => WRITE,
        "ReadHistory" => 128,
        "InsertHistory" => 256,
        "ModifyHistory" => 512,
        "DeleteHistory" => 1024,
        "ReceiveEvents" => 2048,
        "Call" => CALL,
        "AddReference" => 8192,
        "RemoveReference" => 16384,
        "DeleteNode" => 32768,
        "AddNode" => 65536,
        "WriteTune" => TUNE,
        "WriteConfigure" => CONFIGURE,
        "VerifyWrite" => VERIFY,
        "AlarmAcknowledge" => ACKNOWLEDGE,
        "AlarmConfirm" => CONFIRM,
        "AlarmShelve" => SHELVE,
        _ => panic!("the model has no permission {name}"),
    }
}

/// All that a deny of these bits takes away.
pub(crate) fn denied_by(bits: u32) -> u32 {
    let of_write = if bits & WRITE != 0 { TUNE | CONFIGURE | VERIFY } else { 0 };
    let of_call = if bits & CALL != 0 { ACKNOWLEDGE | CONFIRM | SHELVE } else { 0 };
    bits | of_write | of_call
}

/// The roles that a preset allows something, and what.
pub(crate) fn preset(name: &str) -> Vec<(&'static str, u32)> {
    let (view_basic, view_regular, view_security, modify_regular, modify_security) = (33, 2209, 35, 4180, 4172);
    let operator = view_regular | WRITE | ACKNOWLEDGE | CONFIRM;
    let admin = operator | TUNE | SHELVE | CONFIGURE | CALL;
    match name {
        "Empty" => vec![],
        "EveryoneFullAccess" => vec![("Anonymous", 131_071 | denied_by(WRITE | CALL))],
        "AuthenticateUserToModify" => vec![("Anonymous", view_regular), ("AuthenticatedUser", modify_regular)],
        "TrustApplicationToModify" => vec![("Anonymous", view_regular), ("TrustedApplication", modify_regular)],
        "RoleBasis" => vec![
            ("AuthenticatedUser", view_basic),
            ("TrustedApplication", view_basic),
            ("Observer", view_regular),
            ("Operator", operator | CALL),
            ("Engineer", admin | modify_regular),
            ("Supervisor", view_regular | CALL),
            ("ConfigureAdmin", view_regular | modify_regular | CONFIGURE),
            ("SecurityAdmin", view_security | modify_security),
        ],
        _ => panic!("the model has no preset {name}"),
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Class {
    Browse,
    Read,
    Write,
    Value,
}

/// What an operation needs whatever the node's classification, and its class.
pub(crate) fn operation(name: &str) -> (u32, Class) {
    match name {
        "Browse" | "ReadRolePermissions" => (bit(name), Class::Browse),
        "Read" | "CreateMonitoredItems" | "TransferSubscriptions" => (bit("Read"), Class::Read),
        "HistoryRead" => (bit("ReadHistory"), Class::Read),
        "ReceiveEvents" => (bit(name), Class::Read),
        "Write" => (0, Class::Value),
        "WriteOperate" | "WriteTune" | "WriteConfigure" => (bit(name), Class::Value),
        "HistoryInsert" => (bit("InsertHistory"), Class::Write),
        "HistoryModify" => (bit("ModifyHistory"), Class::Write),
        "HistoryDelete" => (bit("DeleteHistory"), Class::Write),
        "HistoryUpdate" => (1792, Class::Write),
        _ => (bit(name), Class::Write),
    }
}

/// NFC and simple case folding, for the letters that these tests use.
pub(crate) fn folded(text: &str) -> String {
    text.chars().flat_map(char::to_lowercase).collect::<String>().replace("a\u{308}", "ä").replace('ς', "σ")
}

/// One text for every spelling of a group's short name, DN or SID that these tests use.
pub(crate) fn group(text: &str) -> String {
    let text = folded(text);
    if let Some(numbers) = text.strip_prefix("s-1-") {
        format!("sid {:?}", numbers.split('-').map(|number| number.parse().unwrap()).collect::<Vec<u64>>())
    } else if text.contains('=') {
        let text = text.replace(r"\,", r"\2c");
        format!("dn {:?}", text.split([',', '=']).map(str::trim).collect::<Vec<_>>())
    } else {
        format!("short {text}")
    }
}

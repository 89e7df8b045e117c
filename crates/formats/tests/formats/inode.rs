//! Inode permissions.

use tagward_formats::import::Format::Inode;

use crate::imported::*;

const USERS: &str = "# id:name\n0:anonymous\n1:root\n2:jörg\n3:sue\n";
const GROUPS: &str = "0:root:root\n1:operators:jörg, sue\n2:guests:anonymous\n3:empty:\n";
const NODES: &str = "Node,Owner,Group,Permissions
Press,jörg,operators,UA_OTHER_ATTRREADABLE | UA_USER_WRITABLE | UA_GROUP_EXECUTABLE
Press/Ram/Speed,2,1,UA_GROUP_HISTORYREADABLE|UA_USER_HISTORYINSERT
Press/Lamp,,,
press,root,root,UA_USER_ALL | UA_ALL_ENCRYPTION_REQUIRED
nsu=urn:a/b;i=7,root,empty,UA_OTHER_OPERATION
";

fn files(nodes: &str) -> [(&str, &str); 3] {
    [("users", USERS), ("groups", GROUPS), ("nodes.csv", nodes)]
}

#[test]
fn user_group_and_other_add_up_and_inherit_nothing() {
    let nodes = format!("{NODES}*,root,root,UA_OTHER_OBSERVATION\n");
    let import = imported(Inode, &files(&nodes));
    decides(
        &import.document,
        "
        - Read ns/Unlisted granted
        - Browse ns/Press granted
        - Read ns/Press no_grant
        jörg Write ns/Press granted
        jörg Call ns/Press granted
        sue Write ns/Press no_grant
        u+operators Call ns/Press no_grant
        jörg Write ns/Press/Ram no_grant
        - Read ns/Press/Ram granted
        - Read ns/Press/Lamp granted
        jörg Write ns/Press/Lamp no_grant
        - Browse ns/Press/Ram/Speed no_grant
        sue Read ns/Press/Ram/Speed granted
        jörg HistoryDelete ns/Press/Ram/Speed granted
        root+Sign Browse ns/press insecure_channel
        root+SignAndEncrypt WriteHistorizing ns/press granted
        root+SignAndEncrypt DeleteNode ns/press no_grant
        - Write nsu=urn:a/b;i=7 granted",
    );
    let wider = "warning: nodes.csv:2: this node and 2 others allow more than the default, and a node below them that is not listed gets the same: list those too";
    assert_eq!(warnings(&import), [wider]);
    assert!(import.summary.to_string().ends_with("3 roles; anyone may write 1 of 5 tags"));
    survives_saving(Inode, &files(&nodes));
}

#[test]
fn without_a_default_only_the_listed_nodes_exist() {
    let import = imported(Inode, &files(NODES));
    decides(
        &import.document,
        "jörg Write ns/Press/Other unknown_scope\njörg Write ns/Press/Ram no_grant\n- Browse ns/Press/Lamp no_grant",
    );
    assert_eq!(warnings(&import), [""; 0]);
}

#[test]
fn what_only_anonymous_has_is_named() {
    let import = imported(Inode, &files("Node;Owner;Group;Permissions\na;root;guests;UA_GROUP_WRITABLE\n"));
    decides(&import.document, "- Write ns/a granted");
    let said = "warning: nodes.csv:2: here and in rows like it, `anonymous` has Write and other users do not; the policy gives that to every session";
    assert_eq!(warnings(&import), [said]);
}

#[test]
fn bad_files_are_refused_with_the_place() {
    let check = |row: &str, expected: &str| {
        assert_eq!(refusal(Inode, &files(&format!("{NODES}{row}\n"))), format!("error: nodes.csv:7: {expected}"))
    };
    check("a,rot,root,0", "the user `rot` is not in the users file: did you mean `root`?");
    check("a,root,9,0", "the group `9` is not in the groups file");
    check("a,root,root,UA_USER_WRITEABLE", "unknown permission `UA_USER_WRITEABLE`: did you mean `UA_USER_WRITABLE`?");
    check(
        "a,root,root,",
        "the permissions are empty: write 0 for none, or empty the owner and group too for the default",
    );
    check("Press,root,root,0", "the node `ns/Press` is given twice");
    let merge = "error: users:2: the users `sue` and `Sue` would become one, as names compare without case";
    assert_eq!(refusal(Inode, &[("users", "1:sue\n2:Sue\n"), ("nodes.csv", NODES)]), merge);
    assert!(
        refusal(Inode, &[("groups", "1:a:sue\n2:ope"), ("nodes.csv", NODES)])
            .starts_with("error: groups:2: expected `id:name` throughout")
    );
}

//! What an import costs beside only parsing its file: `cargo bench -p tagward-formats --bench import [-- CASE]`.
//!
//! Each measurement is a process of its own that reads the file, so that its peak memory and CPU time are its own.
//! An import includes validating the policy and writing it as YAML. Parsing keeps nothing of what it reads.

use std::error::Error;
use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::process::Command;
use std::{env, fs, io};

use quick_xml::events::Event;
use rustix::time::{ClockId, clock_gettime};
use tagward_core::Limits;
use tagward_formats::import::{Format, Options, Source, import};
use tagward_formats::{policy, text};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const MB: usize = 1_000_000;
const RUNS: usize = 3;

struct Case {
    name: &'static str,
    /// `None` is a policy document.
    format: Option<Format>,
    parse: fn(&str) -> Outcome,
    head: &'static str,
    item: fn(usize) -> String,
    tail: &'static str,
}

const CASES: [Case; 7] = [
    Case {
        name: "nodeset",
        format: Some(Format::Nodeset),
        parse: xml,
        head: "<UANodeSet><NamespaceUris><Uri>urn:plant</Uri></NamespaceUris>\n",
        item: ua_node,
        tail: "</UANodeSet>",
    },
    Case {
        name: "ignition-json",
        format: Some(Format::Ignition),
        parse: json,
        head: r#"{"tagType": "Provider", "tags": ["#,
        item: json_folder,
        tail: r#"{"name": "End"}]}"#,
    },
    Case {
        name: "ignition-xml",
        format: Some(Format::Ignition),
        parse: xml,
        head: "<Tags>\n",
        item: xml_folder,
        tail: "</Tags>",
    },
    Case {
        name: "galaxy",
        format: Some(Format::Galaxy),
        parse: table,
        head: ":TEMPLATE=$Motor\n:Tagname,Area,SecurityGroup,Container,ShortDesc,UDAs,Extensions,CmdData,Hi,Lo,Units,Source\n",
        item: galaxy_object,
        tail: "",
    },
    Case {
        name: "inode",
        format: Some(Format::Inode),
        parse: table,
        head: "Node,Owner,Group,Permissions\n",
        item: inode,
        tail: "",
    },
    Case {
        name: "csv",
        format: Some(Format::Csv),
        parse: table,
        head: "Who,Path,Permissions,Comment\n",
        item: acl_row,
        tail: "",
    },
    Case {
        name: "policy-json",
        format: None,
        parse: json,
        head: r#"{"cluster": "c", "namespaces": [{"name": "ns", "kind": "folders"}], "grants": ["#,
        item: |n| {
            format!(
                "{{\"to\": \"group:shift-{}\", \"at\": \"ns/{}\", \"allow\": [\"Read\", \"Write\"]}},\n",
                n % 500,
                path(n)
            )
        },
        tail: r#"{"preset": "Empty", "at": "/"}]}"#,
    },
];

fn path(n: usize) -> String {
    format!("Area{}/Line{}/Unit{}/Tag{}", n / 100_000, n / 2000 % 50, n / 40 % 50, n % 40)
}

/// Every fifth node has permissions of its own.
fn ua_node(n: usize) -> String {
    let list = format!(
        r#"<RolePermissions><RolePermission Permissions="{}">i=15680</RolePermission></RolePermissions>"#,
        33 + n % 2 * 64
    );
    format!(
        r#"  <UAVariable NodeId="ns=1;i={n}" BrowseName="1:Value{n}" ParentNodeId="ns=1;i={parent}" DataType="i=11">
    <DisplayName>Value{n}</DisplayName>
    <Description>The measured value number {n}</Description>
    <References>
      <Reference ReferenceType="i=40">i=63</Reference>
      <Reference ReferenceType="i=47" IsForward="false">ns=1;i={parent}</Reference>
    </References>
    {list}
  </UAVariable>
"#,
        parent = n / 20,
        list = if n.is_multiple_of(5) { &list } else { "" }
    )
}

fn levels(n: usize) -> String {
    let role = format!(r#"{{"name": "Roles", "children": [{{"name": "Role{}", "children": []}}]}}"#, n % 30);
    format!(r#"{{"type": "AnyOf", "securityLevels": [{{"name": "Authenticated", "children": [{role}]}}]}}"#)
}

/// Twenty tags, of which every fifth has permissions of its own.
fn json_folder(n: usize) -> String {
    let tag = |t: usize| {
        let security = if t.is_multiple_of(5) {
            format!(",\n      \"writePermissions\": {}", levels(n + t))
        } else {
            String::new()
        };
        format!(
            r#"
    {{
      "valueSource": "opc",
      "opcItemPath": "ns\u003d1;s\u003d[plc]Unit{n}.Value{t}",
      "dataType": "Float4",
      "name": "Value{t}",
      "tagType": "AtomicTag",
      "opcServer": "Ignition OPC UA Server"{security}
    }}"#
        )
    };
    format!(
        r#"{{"name": "Unit{n}", "tagType": "Folder", "tags": [{}]}},"#,
        (0..20).map(tag).collect::<Vec<_>>().join(",")
    )
}

fn xml_folder(n: usize) -> String {
    let tag = |t: usize| {
        let security = format!(r#"<Property name="writePermissions">{}</Property>"#, levels(n + t));
        format!(
            r#"    <Tag name="Value{t}" type="AtomicTag">
      <Property name="valueSource">opc</Property>
      <Property name="opcItemPath">ns=1;s=[plc]Unit{n}.Value{t}</Property>
      <Property name="opcServer">Ignition OPC UA Server</Property>{}
    </Tag>
"#,
            if t.is_multiple_of(5) { &security } else { "" }
        )
    };
    format!("<Tag name=\"Unit{n}\" type=\"Folder\"><Tags>\n{}</Tags></Tag>\n", (0..20).map(tag).collect::<String>())
}

fn galaxy_object(n: usize) -> String {
    let container = if n.is_multiple_of(10) { String::new() } else { format!("Motor_{}", n / 10 * 10) };
    format!(
        "Motor_{n},Area_{},Group_{},{container},Drive motor number {n},<UDAInfo></UDAInfo>,\
         \"<ExtensionInfo><ObjectExtension/><AttributeExtension><Attribute Name=\"\"PV\"\" ExtensionType=\"\"inputextension\"\"/>\
         </AttributeExtension></ExtensionInfo>\",<CmdData><BooleanLabel></BooleanLabel></CmdData>,90.0,10.0,kW,PLC.Fast.M{n}\n",
        n / 1000,
        n / 5 % 40
    )
}

fn inode(n: usize) -> String {
    let rest = if n.is_multiple_of(5) { "UA_USER_ALL" } else { "UA_USER_OPERATION" };
    format!("{},root,operators,UA_OTHER_OBSERVATION | UA_GROUP_OPERATION | {rest}\n", path(n))
}

fn acl_row(n: usize) -> String {
    format!("group:shift-{},{},\"Read, Write\",Asked for in change {n}\n", n % 500, path(n))
}

fn json(text: &str) -> Outcome {
    Ok(serde_json::from_str::<serde::de::IgnoredAny>(text).map(drop)?)
}

fn xml(text: &str) -> Outcome {
    let mut reader = quick_xml::Reader::from_str(text);
    loop {
        match black_box(reader.read_event()?) {
            Event::Start(tag) | Event::Empty(tag) => {
                tag.attributes().try_for_each(|attribute| black_box(attribute).map(drop))?
            }
            Event::Eof => return Ok(()),
            _ => {}
        }
    }
}

fn table(text: &str) -> Outcome {
    let mut reader = csv::ReaderBuilder::new().flexible(true).from_reader(text.as_bytes());
    let mut record = csv::StringRecord::new();
    while reader.read_record(black_box(&mut record))? {}
    Ok(())
}

/// Does one job in this process, and prints the CPU seconds and the peak bytes that it took.
fn work(case: &Case, job: &str, file: &str) -> Outcome {
    let bytes = fs::read(file)?;
    match (job, case.format) {
        ("parse", _) => (case.parse)(text::decode(&bytes)?.as_str())?,
        (_, None) => std::mem::forget(policy::read(&bytes, &Limits::default())?),
        (_, Some(format)) => {
            let mut sources = vec![Source { name: "export", bytes: &bytes }];
            if format == Format::Inode {
                sources.extend(
                    [("users", "1:root"), ("groups", "1:operators:root")]
                        .map(|(name, text)| Source { name, bytes: text.as_bytes() }),
                );
            }
            let imported = import(format, &sources, Options::new("c".parse()?, "ns".parse()?), &|_| ())?;
            policy::write_yaml(&imported.document, BufWriter::new(black_box(&mut io::sink() as &mut dyn Write)))?;
            // As the command does, it leaves the freeing to the end of the process.
            std::mem::forget(imported);
        }
    }
    let time = clock_gettime(ClockId::ProcessCPUTime);
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
    let peak: u64 = peak.trim_end_matches("kB").trim().parse()?;
    println!("{} {}", time.tv_sec as f64 + time.tv_nsec as f64 / 1e9, peak * 1024);
    Ok(())
}

/// The least CPU seconds and peak bytes of a few runs.
fn measure(case: &Case, job: &str, file: &std::path::Path) -> Outcome<(f64, f64)> {
    let mut best = (f64::MAX, f64::MAX);
    for _ in 0..RUNS {
        let output = Command::new(env::current_exe()?).args([case.name, job]).arg(file).output()?;
        let printed = String::from_utf8(output.stdout)?;
        let (time, peak) = printed.trim().split_once(' ').ok_or(String::from_utf8(output.stderr)?)?;
        best = (best.0.min(time.parse()?), best.1.min(peak.parse()?));
    }
    Ok(best)
}

fn generate(case: &Case, size: usize) -> Outcome<tempfile::NamedTempFile> {
    let mut text = case.head.to_owned();
    let mut items = (0..).map(case.item);
    while text.len() < size {
        text.extend(items.next());
    }
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all((text + case.tail).as_bytes())?;
    Ok(file)
}

fn main() -> Outcome {
    let arguments: Vec<_> = env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let mut cases = CASES.iter().filter(|case| arguments.first().is_none_or(|name| case.name.starts_with(name)));
    if let [_, job, file] = arguments.as_slice() {
        return work(cases.next().ok_or("no such case")?, job, file);
    }
    println!(
        "{:14} {:>8} {:>9} {:>13} {:>12} {:>12}",
        "100 MB of", "parse s", "import s", "import/parse", "memory/size", "100 MB/10 MB"
    );
    for case in cases {
        let (small, large) = (generate(case, 10 * MB)?, generate(case, 100 * MB)?);
        let (parse, _) = measure(case, "parse", large.path())?;
        let ((tenth, _), (time, peak)) =
            (measure(case, "import", small.path())?, measure(case, "import", large.path())?);
        let memory = peak / (100 * MB) as f64;
        println!("{:14} {parse:8.2} {time:9.2} {:13.1} {memory:12.1} {:12.1}", case.name, time / parse, time / tenth);
    }
    Ok(())
}

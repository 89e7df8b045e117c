//! The smallest gateway with a mirror. It is built on the client of the release, and on that of this checkout.
//!
//! Usage: `mirror-gateway URL KEY USER PASSWORD`. It signs the user in, and answers each line of its input with one line.
//! It must use only what the release offers.

use std::error::Error;

use tagward_client::{Client, Credentials, Mirror, OpenSession, Operation, Reason};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [url, key, user, password] = arguments.as_slice() else { return Err("give URL KEY USER PASSWORD".into()) };
    let runtime = tokio::runtime::Runtime::new()?;
    let client = Client::builder([url], key).timeout(std::time::Duration::from_secs(60)).build()?;
    let mirror = runtime.block_on(Mirror::connect(client, "plant".parse()?))?;
    let session =
        runtime.block_on(mirror.open(OpenSession::with_password(mirror.cluster().clone(), user, password)))?;
    for line in std::io::stdin().lines() {
        let line = line?;
        let answer = match line.split_once(' ').unwrap_or((&line, "")) {
            ("generation", _) => mirror.status().generation.unwrap_or(0).to_string(),
            ("flush", _) => runtime.block_on(mirror.flush()).map(|()| "flushed".to_owned())?,
            ("sign", scope) => {
                let (scope, signature) = (scope.parse()?, Credentials::new(user, password));
                let ruling = runtime.block_on(session.authorize_signed(Operation::Write, &scope, signature, None));
                ruling.reason().map_or_else(|| format!("{ruling:?}"), |reason: Reason| reason.to_string())
            }
            (operation, scope) => session.authorize(operation.parse()?, &scope.parse()?).to_string(),
        };
        println!("{answer}");
    }
    Ok(runtime.block_on(session.close())?)
}

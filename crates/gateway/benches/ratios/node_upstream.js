// The node-opcua upstream, with the Rust one's variables: node node_upstream.js TAGS PKI [changing]
"use strict";
const opcua = require("node-opcua");

const [tags, rootFolder, changing] = process.argv.slice(2);

async function main() {
  const certificates = new opcua.OPCUACertificateManager({ rootFolder, automaticallyAcceptUnknownCertificate: true });
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: 0,
    serverCertificateManager: certificates,
    userCertificateManager: certificates,
    securityPolicies: [opcua.SecurityPolicy.None, opcua.SecurityPolicy.Basic256Sha256],
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:example:tags");
  const plant = namespace.addFolder(space.rootFolder.objects, { browseName: "Plant", nodeId: "s=Plant" });
  const variables = [];
  for (let first = 0; first < Number(tags); first += 100) {
    const browseName = `Folder${first / 100}`;
    const organizedBy = namespace.addFolder(plant, { browseName, nodeId: `s=${browseName}` });
    for (let number = first; number < first + 100; number++) {
      const nodeId = `i=${number + 1}`;
      variables.push(namespace.addVariable({ organizedBy, nodeId, browseName: `Tag${number}`, dataType: "Double" }));
    }
  }
  let round = 0;
  const change = () => {
    variables.forEach((variable, number) => variable.setValueFromSource({ dataType: "Double", value: number + round }));
    round++;
  };
  change();
  if (changing) setInterval(change, 1000);
  await server.start();
  console.log(server.getEndpointUrl());
}

main();

// A client on node-opcua. Its command `tour` uses each service once on the test plant, and tells what it saw.
"use strict";
const { once } = require("node:events");
const opcua = require("node-opcua");
const { serve } = require("./commands.js");

const { AttributeIds, DataType, TimestampsToReturn } = opcua;
const [home, certificateFile, privateKeyFile, applicationUri] = process.argv.slice(2);
const clientCertificateManager = new opcua.OPCUACertificateManager({
  rootFolder: `${home}/node-client-pki`,
  automaticallyAcceptUnknownCertificate: true,
});

async function attributes(session, ids) {
  const read = async (nodeId) => {
    const answer = await session.read({ nodeId, attributeId: AttributeIds.Value });
    return answer.statusCode.isGood() ? answer.value.value : answer.statusCode.name;
  };
  const write = async (nodeId, value) =>
    (await session.write({ nodeId, attributeId: AttributeIds.Value, value: { value } })).name;
  const [recipe, curve] = [await read(ids.recipe), await read(ids.curve)];
  return {
    namespaces: await session.readNamespaceArray(),
    recipe: [recipe.title, recipe.vessel.toString(), [...recipe.steps]],
    recipeWritten: await write(ids.recipe, { dataType: DataType.ExtensionObject, value: recipe }),
    curve: [curve.length, curve.at(-1)],
    written: await write(ids.setpoint, { dataType: DataType.Double, value: 66 }),
    formula: await read(ids.formula),
  };
}

async function views(session, ids) {
  session.requestedMaxReferencesPerNode = 100;
  const children = async (nodeId) => {
    const { references } = await opcua.browseAll(session, { nodeId, referenceTypeId: "HierarchicalReferences", includeSubtypes: true, resultMask: 63 });
    return references.map((reference) => reference.browseName.name).sort();
  };
  const found = await session.translateBrowsePath(opcua.makeBrowsePath("ObjectsFolder", "/1:Line1/1:Kettle/1:Setpoint"));
  const [registered] = await session.registerNodes([ids.level]);
  return {
    kettle: await children(ids.kettle),
    many: (await children(ids.many)).length,
    translated: found.targets[0].targetId.toString(),
    registered: (await session.read({ nodeId: registered, attributeId: AttributeIds.Value })).value.value,
  };
}

async function main() {
  let client, session, events;
  await serve({
    async connect(url, userName, password, mode) {
      client = opcua.OPCUAClient.create({
        applicationUri,
        certificateFile,
        privateKeyFile,
        clientCertificateManager,
        securityMode: opcua.MessageSecurityMode[mode],
        securityPolicy: mode === "None" ? opcua.SecurityPolicy.None : opcua.SecurityPolicy.Basic256Sha256,
        connectionStrategy: { maxRetry: 0 },
      });
      await client.connect(url);
      session = await client.createSession({ type: opcua.UserTokenType.UserName, userName, password });
    },
    async tour(ids) {
      const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
      const monitor = (item, parameters) => {
        const monitored = opcua.ClientMonitoredItem.create(subscription, item, { queueSize: 10, ...parameters }, TimestampsToReturn.Both);
        return monitored.on("err", (message) => { throw new Error(message); });
      };
      const [level] = await once(monitor({ nodeId: ids.level, attributeId: AttributeIds.Value }, { samplingInterval: 0 }), "changed");
      const filter = opcua.constructEventFilter(["Message", "EventId"], opcua.ofType("AlarmConditionType"));
      const alarms = monitor({ nodeId: "i=2253", attributeId: AttributeIds.EventNotifier }, { filter });
      await once(alarms, "initialized");
      events = once(alarms, "changed");
      const called = await session.call({ objectId: ids.kettle, methodId: ids.start, inputArguments: [{ dataType: DataType.Double, value: 21 }] });
      const history = await session.readHistoryValue(ids.level, new Date(2020, 0), new Date(2100, 0), { returnBounds: false });
      return {
        ...(await attributes(session, ids)),
        ...(await views(session, ids)),
        level: level.value.value,
        called: [called.statusCode.name, ...(called.outputArguments ?? []).map((output) => output.value)],
        history: history.historyData.dataValues.at(-1).value.value,
      };
    },
    // Waits for the first alarm since the tour, and acknowledges it.
    async acknowledge(alarm) {
      const [[message, eventId]] = await events;
      const status = await session.acknowledgeCondition(opcua.coerceNodeId(alarm), eventId.value, "Seen");
      return [message.value.text, status.name];
    },
    async disconnect() {
      await session.close();
      await client.disconnect();
    },
  });
}

main();

"""An asyncua client that names the model's nodes by their paths, and gives statuses by name."""

from datetime import UTC, datetime, timedelta
from typing import Any

from asyncua import Client, ua
from model import Model, browse_name
from opc import GOOD, PATIENCE, eventually, outcome, status

VALUE = ua.AttributeIds.Value
SERVER = ua.NodeId(ua.ObjectIds.Server)
Target = str | int | ua.NodeId


def event_filter(*where: ua.ContentFilterElement) -> ua.EventFilter:
    def field(kind: int, *names: str, attribute: int = VALUE) -> ua.SimpleAttributeOperand:
        return ua.SimpleAttributeOperand(ua.NodeId(kind), [ua.QualifiedName(name) for name in names], attribute)

    names = ["EventId", "EventType", "Message", "SourceNode", "SourceName", "Severity", "Time"]
    fields = [field(ua.ObjectIds.BaseEventType, name) for name in names]
    fields.append(field(ua.ObjectIds.ConditionType, "ConditionName"))
    fields.append(field(ua.ObjectIds.ConditionType, attribute=ua.AttributeIds.NodeId))
    return ua.EventFilter(fields, ua.ContentFilter(list(where)))


class Watch:
    """What one subscription delivers: for each node its values and bad statuses, and events."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.values: dict[ua.NodeId, list[Any]] = {}
        self.events: list[Any] = []

    def datachange_notification(self, node: Any, _: Any, data: Any) -> None:
        self.values.setdefault(node.nodeid, []).append(outcome(data.monitored_item.Value))

    def event_notification(self, event: Any) -> None:
        self.events.append(event)

    def status_change_notification(self, _: Any) -> None:
        pass

    def seen(self, path: str) -> list[Any]:
        return self.values.get(self.model.id(path), [])

    async def shows(self, path: str, expected: Any) -> None:
        await eventually(lambda: self.seen(path)[-1:], [expected])

    def messages(self) -> list[str]:
        return [event.Message.Text for event in self.events if event.Message]

    def ends_of_refresh(self) -> int:
        return sum(event.EventType == ua.NodeId(ua.ObjectIds.RefreshEndEventType) for event in self.events)

    async def event(self, message: str) -> Any:
        await eventually(lambda: message in self.messages(), True)
        return next(event for event in self.events if event.Message and event.Message.Text == message)


class Visitor:
    def __init__(self, url: str, model: Model, user: str | None, password: str) -> None:
        self.model = model
        self.client = Client(url, timeout=PATIENCE, watchdog_intervall=3600)
        self.client.session_timeout = 600_000
        self.services = self.client.uaclient
        if user:
            self.client.set_user(user)
            self.client.set_password(password)

    def id(self, target: Target) -> ua.NodeId:
        if isinstance(target, str):
            return self.model.id(target)
        return ua.NodeId(target) if isinstance(target, int) else target

    def node(self, target: Target) -> Any:
        return self.client.get_node(self.id(target))

    async def read_all(self, targets: list[Target], attribute: int = VALUE) -> list[Any]:
        values = await self.services.read_attributes([self.id(target) for target in targets], attribute)
        return [outcome(value) for value in values]

    async def read(self, target: Target, attribute: int = VALUE) -> Any:
        return (await self.read_all([target], attribute))[0]

    async def write_all(self, values: dict[Target, Any], attribute: int = VALUE) -> list[str]:
        writes = [ua.WriteValue(self.id(to), attribute, Value=ua.DataValue(value)) for to, value in values.items()]
        return [code.name for code in await self.services.write(ua.WriteParameters(writes))]

    async def write(self, target: Target, value: Any, attribute: int = VALUE) -> str:
        return (await self.write_all({target: value}, attribute))[0]

    async def call(self, target: Target, method: Target, *arguments: Any) -> tuple[Any, ...]:
        """The status, and then the output arguments."""
        variants = [one if isinstance(one, ua.Variant) else ua.Variant(one) for one in arguments]
        [result] = await self.services.call([ua.CallMethodRequest(self.id(target), self.id(method), variants)])
        return result.StatusCode.name, *(output.Value for output in result.OutputArguments or [])

    async def send(self, request: Any) -> Any:
        return await self.services.protocol.send_request(request, PATIENCE)

    def references_of(self, target: Target, **options: Any) -> ua.BrowseDescription:
        """Asks for every reference of the node, in both directions, unless the options say otherwise."""
        every = {"BrowseDirection": ua.BrowseDirection.Both, "ReferenceTypeId": ua.NodeId(ua.ObjectIds.References)}
        return ua.BrowseDescription(NodeId=self.id(target), IncludeSubtypes=True, ResultMask=63, **every | options)

    async def browse_all(self, filters: list[ua.BrowseDescription], page: int = 0) -> list[Any]:
        """For each start its references, over all pages, or its bad status."""
        request = ua.BrowseParameters(RequestedMaxReferencesPerNode=page, NodesToBrowse=filters)
        request.View.Timestamp = ua.get_win_epoch()
        answers = []
        for result in await self.services.browse(request):
            references = list(result.References or [])
            while result.ContinuationPoint:
                assert not page or len(result.References) <= page
                [result] = await self.services.browse_next(ua.BrowseNextParameters(False, [result.ContinuationPoint]))
                references += result.References or []
            assert result.StatusCode.is_good() or not references
            answers.append(references if result.StatusCode.is_good() else result.StatusCode.name)
        return answers

    async def children(self, target: Target, page: int = 0) -> list[str] | str:
        hierarchical = ua.NodeId(ua.ObjectIds.HierarchicalReferences)
        down = self.references_of(target, BrowseDirection=ua.BrowseDirection.Forward, ReferenceTypeId=hierarchical)
        [found] = await self.browse_all([down], page)
        return found if isinstance(found, str) else sorted(reference.BrowseName.Name for reference in found)

    async def translate(self, *routes: str) -> list[Any]:
        """For each route of browse names from Objects, the id that it leads to or a bad status."""
        hierarchical = ua.NodeId(ua.ObjectIds.HierarchicalReferences)
        paths = []
        for route in routes:
            steps = [ua.RelativePathElement(hierarchical, False, True, browse_name(name)) for name in route.split("/")]
            paths.append(ua.BrowsePath(ua.NodeId(ua.ObjectIds.ObjectsFolder), ua.RelativePath(steps)))
        results = await self.services.translate_browsepaths_to_nodeids(paths)
        return [plain(one.Targets[0].TargetId) if one.Targets else one.StatusCode.name for one in results]

    async def history_pages(self, paths: list[str], count: int = 0, point: bytes | None = None) -> list[Any]:
        start = datetime(2020, 1, 1, tzinfo=UTC)
        details = ua.ReadRawModifiedDetails(False, start, start + timedelta(days=36500), count, False)
        nodes = [ua.HistoryReadValueId(self.id(path), ContinuationPoint=point) for path in paths]
        return await self.services.history_read(
            ua.HistoryReadParameters(details, ua.TimestampsToReturn.Both, False, nodes)
        )

    async def history_page(self, path: str, count: int = 0, point: bytes | None = None) -> ua.HistoryReadResult:
        return (await self.history_pages([path], count, point))[0]

    async def history(self, path: str) -> list[Any] | str:
        result = await self.history_page(path)
        values = [outcome(value) for value in getattr(result.HistoryData, "DataValues", None) or []]
        assert result.StatusCode.is_good() or not values
        return values if result.StatusCode.is_good() else result.StatusCode.name

    async def watch(self, *targets: Target, **options: Any) -> Watch:
        watch = Watch(self.model)
        watch.subscription = await self.client.create_subscription(50, watch)
        if targets:
            nodes = [self.node(target) for target in targets]
            watch.handles = await watch.subscription.subscribe_data_change(nodes, **{"queuesize": 10} | options)
        return watch

    async def watch_events(self, notifier: Target = SERVER, *where: ua.ContentFilterElement) -> Watch:
        watch = await self.watch()
        subscribing = watch.subscription.subscribe_events(
            self.id(notifier), evfilter=event_filter(*where), queuesize=100
        )
        assert await status(subscribing) == GOOD
        return watch

    async def refresh(self, watch: Watch) -> str:
        subscription = ua.Variant(watch.subscription.subscription_id, ua.VariantType.UInt32)
        return (await self.call(ua.ObjectIds.ConditionType, ua.ObjectIds.ConditionType_ConditionRefresh, subscription))[
            0
        ]


def plain(node: ua.NodeId) -> ua.NodeId:
    """An ExpandedNodeId of this server as a NodeId."""
    return ua.NodeId.from_string(ua.NodeId.to_string(node))

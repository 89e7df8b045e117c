using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

[assembly: DisableRuntimeMarshalling]

namespace Tagward.Interop;

/// <summary>The functions of tagward.h that this package uses. That header says what each does.</summary>
internal static unsafe partial class Native
{
    private const string Library = "libtagward";

    [LibraryImport(Library, EntryPoint = "tagward_status_code")]
    internal static partial uint StatusCode(Result result);

    [LibraryImport(Library, EntryPoint = "tagward_message")]
    internal static partial byte* Message(Result result);

    [LibraryImport(Library, EntryPoint = "tagward_mirror_connect")]
    internal static partial Result MirrorConnect(in MirrorSettings options, out MirrorHandle mirror);

    [LibraryImport(Library, EntryPoint = "tagward_mirror_close")]
    internal static partial Result MirrorClose(nint mirror);

    [LibraryImport(Library, EntryPoint = "tagward_mirror_free")]
    internal static partial void MirrorFree(nint mirror);

    [LibraryImport(Library, EntryPoint = "tagward_mirror_flush")]
    internal static partial Result MirrorFlush(MirrorHandle mirror);

    [LibraryImport(Library, EntryPoint = "tagward_mirror_close_strays")]
    internal static partial Result MirrorCloseStrays(MirrorHandle mirror, out nuint count);

    [LibraryImport(Library, EntryPoint = "tagward_mirror_set_key")]
    internal static partial Result MirrorSetKey(MirrorHandle mirror, Text key);

    [LibraryImport(Library, EntryPoint = "tagward_mirror_get_status")]
    internal static partial Result MirrorGetStatus(MirrorHandle mirror, ref MirrorState status);

    [LibraryImport(Library, EntryPoint = "tagward_mirror_watch")]
    internal static partial Result MirrorWatch(
        MirrorHandle mirror, delegate* unmanaged[Cdecl]<nint, void> callback, nint context, out WatchHandle watch);

    [LibraryImport(Library, EntryPoint = "tagward_session_open_async")]
    internal static partial Result SessionOpenAsync(
        MirrorHandle mirror, in SessionSettings options,
        delegate* unmanaged[Cdecl]<nint, Result, nint, void> callback, nint context);

    [LibraryImport(Library, EntryPoint = "tagward_session_close_async")]
    internal static partial Result SessionCloseAsync(
        nint session, delegate* unmanaged[Cdecl]<nint, Result, void> callback, nint context);

    [LibraryImport(Library, EntryPoint = "tagward_session_free")]
    internal static partial void SessionFree(nint session);

    [LibraryImport(Library, EntryPoint = "tagward_session_check")]
    internal static partial Result SessionCheck(nint session);

    [LibraryImport(Library, EntryPoint = "tagward_session_id")]
    internal static partial byte* SessionId(SessionHandle session);

    [LibraryImport(Library, EntryPoint = "tagward_session_user")]
    internal static partial byte* SessionUser(SessionHandle session);

    [LibraryImport(Library, EntryPoint = "tagward_session_watch")]
    internal static partial Result SessionWatch(
        SessionHandle session, delegate* unmanaged[Cdecl]<nint, void> callback, nint context, out WatchHandle watch);

    [LibraryImport(Library, EntryPoint = "tagward_watch_free")]
    internal static partial void WatchFree(nint watch);

    [LibraryImport(Library, EntryPoint = "tagward_scope_from_path")]
    internal static partial Result ScopeFromPath(Text path, out ScopeHandle scope);

    [LibraryImport(Library, EntryPoint = "tagward_scope_from_segments")]
    internal static partial Result ScopeFromSegments(Text* segments, nuint count, out ScopeHandle scope);

    [LibraryImport(Library, EntryPoint = "tagward_scope_from_id")]
    internal static partial Result ScopeFromId(Text id, out ScopeHandle scope);

    [LibraryImport(Library, EntryPoint = "tagward_scope_free")]
    internal static partial void ScopeFree(nint scope);

    [LibraryImport(Library, EntryPoint = "tagward_authorize")]
    internal static partial Result Authorize(nint session, Operation operation, nint scope);

    [LibraryImport(Library, EntryPoint = "tagward_authorize_with")]
    internal static partial Result AuthorizeWith(nint session, Operation operation, nint scope, nint with);

    [LibraryImport(Library, EntryPoint = "tagward_authorize_path")]
    internal static partial Result AuthorizePath(nint session, Operation operation, Text path);

    [LibraryImport(Library, EntryPoint = "tagward_authorize_id")]
    internal static partial Result AuthorizeId(nint session, Operation operation, Text id);

    [LibraryImport(Library, EntryPoint = "tagward_permissions")]
    internal static partial Result Permissions(nint session, nint scope, out Rights rights);

    [LibraryImport(Library, EntryPoint = "tagward_authorize_write")]
    internal static partial Result AuthorizeWrite(
        nint session, Operation operation, nint scope, Text value, out WriteHandle write);

    [LibraryImport(Library, EntryPoint = "tagward_authorize_write_with")]
    internal static partial Result AuthorizeWriteWith(
        nint session, Operation operation, nint scope, nint with, Text value, out WriteHandle write);

    [LibraryImport(Library, EntryPoint = "tagward_authorize_signed_write_async")]
    internal static partial Result AuthorizeSignedWriteAsync(
        nint session, Operation operation, nint scope, Text value, SignedBy* signer, SignedBy* verifier,
        delegate* unmanaged[Cdecl]<nint, Result, nint, void> callback, nint context);

    [LibraryImport(Library, EntryPoint = "tagward_write_finish")]
    internal static partial Result WriteFinish(WriteHandle write, uint statusCode);

    [LibraryImport(Library, EntryPoint = "tagward_write_free")]
    internal static partial void WriteFree(nint write);
}

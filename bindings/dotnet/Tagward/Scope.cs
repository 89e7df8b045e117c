using Tagward.Interop;

namespace Tagward;

/// <summary>
/// A node, prepared once for many decisions. It belongs to no mirror or session, stays right when the policy changes,
/// and may be used by any thread.
/// </summary>
public sealed class Scope : IDisposable
{
    private Scope(Result result, ScopeHandle handle)
    {
        new Decision(result).ThrowUnlessGood();
        Handle = handle;
    }

    internal ScopeHandle Handle { get; }

    /// <summary>Prepares the node at a path, such as <c>uns/brewing/line-1/kettle/setpoint</c>.</summary>
    /// <param name="path">Inside a segment, a slash or a backslash has a backslash before it.</param>
    /// <exception cref="TagwardException">The path is malformed.</exception>
    public static Scope FromPath(string path)
    {
        using var texts = new Texts();
        return new Scope(Native.ScopeFromPath(texts.Add(path), out ScopeHandle handle), handle);
    }

    /// <summary>Prepares the node at a path from its segments, the namespace first. They need no escapes.</summary>
    /// <exception cref="TagwardException">A segment is malformed, or there is none.</exception>
    public static unsafe Scope FromSegments(params IReadOnlyList<string> segments)
    {
        using var texts = new Texts();
        Text* array = texts.AddAll(segments ?? [], out nuint count);
        return new Scope(Native.ScopeFromSegments(array, count, out ScopeHandle handle), handle);
    }

    /// <summary>Prepares the node that declares this <c>id</c> in the policy.</summary>
    /// <exception cref="TagwardException">The id is empty.</exception>
    public static Scope FromId(string id)
    {
        using var texts = new Texts();
        return new Scope(Native.ScopeFromId(texts.Add(id), out ScopeHandle handle), handle);
    }

    /// <summary>Releases its native memory. Questions about it are then refused.</summary>
    public void Dispose() => Handle.Dispose();
}

using System.Runtime.InteropServices;
using Tagward.Interop;

namespace Tagward;

/// <summary>The answer to a question. Any failure is a refusal, and so is the default value.</summary>
public readonly struct Decision
{
    private readonly string? details;

    /// <summary>It must run on the thread that got the result, which has its details.</summary>
    internal Decision(Result result)
    {
        Reason = result.Code;
        details = result.MessageId == 0 ? null : MessageOf(result);
    }

    /// <summary>Whether the operation is allowed.</summary>
    public bool IsAllowed => Reason == Reason.Granted;

    /// <summary>Why it is allowed or refused.</summary>
    public Reason Reason { get; }

    /// <summary>The OPC UA status code to give the client. It is 0 (Good) only if the operation is allowed.</summary>
    public uint StatusCode => Native.StatusCode(new Result(Reason, 0));

    /// <summary>The reason in plain words, for a log.</summary>
    public string Message => details ?? MessageOf(new Result(Reason, 0));

    /// <summary>Returns the reason and the message.</summary>
    public override string ToString() => $"{Reason}: {Message}";

    internal void ThrowUnlessGood()
    {
        if (!IsAllowed)
        {
            throw new TagwardException(this);
        }
    }

    private static unsafe string MessageOf(Result result) => Marshal.PtrToStringUTF8((nint)Native.Message(result))!;
}

using System.Buffers;
using System.Runtime.InteropServices;
using System.Text.Unicode;

namespace Tagward.Interop;

/// <summary>The texts of one call, as UTF-8 in native memory. It is wiped afterwards, since some are passwords.</summary>
internal sealed unsafe class Texts : IDisposable
{
    private readonly List<Text> blocks = [];

    /// <summary>Null becomes absent text.</summary>
    internal Text Add(string? text)
    {
        if (text is null)
        {
            return default;
        }

        int room = checked((3 * text.Length) + 1);
        var bytes = new Span<byte>(Allocate((nuint)room), room);
        if (Utf8.FromUtf16(text, bytes, out _, out int length, replaceInvalidSequences: false) != OperationStatus.Done)
        {
            // Half of a surrogate pair. A replacement could name another user or node, so let the library refuse it.
            bytes[length++] = 0xFF;
        }

        return blocks[^1] with { Length = (nuint)length };
    }

    internal Text* AddAll(IReadOnlyList<string> texts, out nuint count)
    {
        count = (nuint)texts.Count;
        var array = (Text*)Allocate(count * (nuint)sizeof(Text));
        for (int index = 0; index < (int)count; index++)
        {
            array[index] = Add(texts[index]);
        }

        return array;
    }

    public void Dispose()
    {
        foreach (Text block in blocks)
        {
            NativeMemory.Clear((void*)block.Data, block.Length);
            NativeMemory.Free((void*)block.Data);
        }

        blocks.Clear();
    }

    private void* Allocate(nuint bytes)
    {
        void* block = NativeMemory.Alloc(bytes);
        blocks.Add(new Text((nint)block, bytes));
        return block;
    }
}

package meta

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// However a node's ops are batched, folded and repeated, they leave the same inodes.
func TestFoldedOpsDoWhatTheirPartsDo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		plain, folded := newContainer(t), newContainer(t)
		var inos []Ino
		for _, c := range []*container{plain, folded} {
			inos = []Ino{c.create(Root, "f", TypeRegular|0o6755), c.create(Root, "d", TypeDir|0o2755)}
		}
		first := must(plain.Origin(1)).Seq + 1
		ops := make([]Op, rapid.IntRange(1, 8).Draw(t, "ops"))
		for i := range ops {
			at := epoch.Add(time.Duration(i) * time.Second)
			ops[i] = Op{Seq: first + uint64(i), Time: at, Ahead: true, Change: &SetAttr{
				Ino: rapid.SampledFrom(inos).Draw(t, "ino"), Fields: Fields(rapid.IntRange(0, 63).Draw(t, "fields")),
				Mode: rapid.SampledFrom([]uint32{0o644, 0o6755, 0o2700}).Draw(t, "mode"), UID: uint32(i), GID: uint32(i), Atime: at, Mtime: at,
			}}
		}
		plain.commit(Command{Origin: 1, Ops: ops}.Encode())

		for applied := 0; applied < len(ops); applied = int(must(folded.Origin(1)).Seq + 1 - first) {
			for _, from := range []int{rapid.IntRange(0, len(ops)-1).Draw(t, "stray"), applied} {
				to := rapid.IntRange(from+1, len(ops)).Draw(t, "to")
				cmd := Command{Origin: 1, Ops: Fold(slices.Clone(ops[from:to]))}
				if rapid.Bool().Draw(t, "orphaned") {
					cmd, _ = cmd.Orphaned()
				}
				folded.commit(cmd.Encode())
			}
		}
		if got, want := folded.dump(inodes), plain.dump(inodes); got != want {
			t.Fatalf("folded:\n%s\nplain:\n%s", got, want)
		}
	})
}

// BenchmarkFold ships and applies what tar does to a small file.
func BenchmarkFold(b *testing.B) {
	for name, fold := range map[string]func([]Op) []Op{"plain": func(ops []Op) []Op { return ops }, "folded": Fold} {
		b.Run(name, func(b *testing.B) {
			const filesPerBatch = 32
			c, recipe := newContainer(b), hole(100)
			ino, _ := InoRangeIn(ident.Top, 1)
			var ops []Op
			var seq uint64
			var files, logBytes int
			b.ReportAllocs()
			for b.Loop() {
				ino, files = ino+1, files+1
				for _, change := range []Change{
					&Create{Dir: Root, Name: fmt.Sprint("file-", files), Ino: ino, Mode: TypeRegular | 0o600},
					&SetAttr{Ino: ino, Fields: FieldMtime, Mtime: epoch},
					&SetAttr{Ino: ino, Fields: FieldUID | FieldGID | FieldUnprivileged, UID: 1000, GID: 1000},
					&SetAttr{Ino: ino, Fields: FieldMode, Mode: 0o644},
					&Write{Ino: ino, Recipe: recipe, Mtime: epoch, Ctime: epoch},
				} {
					seq++
					ops = append(ops, Op{Seq: seq, Time: epoch, Change: change, Ahead: true, Stamp: Stamp{1, seq}})
				}
				if files%filesPerBatch == 0 {
					command := Command{Origin: 1, Ops: fold(ops)}.Encode()
					must(Apply(c.store, seq, must(DecodeCommand(command))))
					ops, logBytes = ops[:0], logBytes+len(command)
				}
			}
			b.ReportMetric(float64(logBytes)/float64(files), "log-B/file")
		})
	}
}

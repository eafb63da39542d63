package volume

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

func TestWritesByPathShowInMounts(t *testing.T) {
	inEachMode(t, func(w *world, n, other *node) {
		first := n.writes(put("/a/b/f", "one"))
		n.want("a/b/f", "one")
		n.writes(add("/a/b/f", "+two"), add("/a/g", "new"), mkdir("/a/b"), mkdir("/"), mkdir("/c/d"), move("/a/g", "/c/d/h"), put("/e", ""))
		last := n.writes(add("/a/b/f", "+three"))
		if info, _, err := n.Paths().Stat(ctx, "/a/b/f", nil); err != nil || info.Version != last.Version || info.Size != 13 || last.Size != 13 {
			t.Errorf("got %+v, %v after %+v", info, err, last)
		}
		if last.Committed != (!n.eventual || n.cfg.SyncClose) {
			t.Errorf("committed: %v", last.Committed)
		}
		n.writes(remove("/e"), move("/a/b", "/c/b"), remove("/a"))
		w.check(n.Sync(ctx))
		for _, at := range []*node{n, other} {
			at.want("c/b/f", "one+two+three")
			at.wantAt("/c/d/h", "new")
			at.wantNames("c")
			if old, _, err := at.get("/c/b/f", first.Version, nil); old != "one" {
				t.Errorf("the first version reads %q, %v", old, err)
			}
			_, _, err := at.get("/c/d/h", first.Version, nil)
			w.wantErr(err, meta.ErrMovedOn)
		}
	})
}

func TestWritesByPathThatDoNotFitChangeNothing(t *testing.T) {
	inEachMode(t, func(w *world, n, other *node) {
		old := n.writes(put("/d/f", "old"))
		now := n.writes(put("/d/f", "now"), put("/g", "g"))
		_, err := n.Create(ctx, meta.Create{Dir: meta.Root, Name: "link", Mode: meta.TypeSymlink | 0o777, Target: "d"})
		w.check(err)
		w.check(n.Sync(ctx))
		cursor := n.cursor()
		with := func(w bypath.Write, version string, size *int64, absent bool) bypath.Write {
			w.IfVersion, w.IfSize, w.IfAbsent = version, size, absent
			return w
		}
		for want, writes := range map[error][]bypath.Write{
			meta.ErrNotDir:      {put("/link/f", ""), put("/g/x/y", ""), remove("/link/f"), move("/link/f", "/h"), move("/g", "/link/h"), move("/d", "/g")},
			meta.ErrIsDir:       {put("/d", ""), put("/link", ""), add("/link", ""), move("/g", "/d")},
			meta.ErrNotFound:    {remove("/x"), remove("/x/y"), move("/x", "/y"), move("/g", "/x/y")},
			meta.ErrExists:      {mkdir("/g"), mkdir("/link"), with(put("/g", ""), "", nil, true), with(move("/g", "/d/f"), "", nil, true)},
			meta.ErrNotEmpty:    {remove("/d")},
			meta.ErrInvalid:     {move("/d", "/d/e")},
			meta.ErrNameTooLong: {put("/new/"+strings.Repeat("n", 256), "")},
			meta.ErrMovedOn: {
				with(put("/d/f", ""), old.Version, nil, false), with(put("/x/y", ""), now.Version, nil, false), with(remove("/g"), "junk", nil, false),
				with(add("/g", "x"), "", new(int64(0)), false), with(add("/x/y", "x"), "", new(int64(1)), false),
			},
		} {
			for _, write := range writes {
				if err := n.try(write); !errors.Is(err, want) {
					t.Errorf("%+v: got %v, want %v", write, err, want)
				}
			}
		}
		_, _, err = n.get("/link/f", "", nil)
		w.wantErr(err, meta.ErrNotDir)
		if same := n.writes(with(add("/g", ""), "", new(int64(1)), false)); same.Version != now.Version || !same.Committed {
			t.Errorf("an append of nothing gave %+v after %+v", same, now)
		}
		w.check(n.Sync(ctx))
		other.wantEvents("/", cursor)
		n.writes(with(put("/g", "fits"), now.Version, nil, false))
		other.wantAt("/g", "fits")
	})
}

func TestARepeatGetsTheFirstAnswerAnywhere(t *testing.T) {
	inEachMode(t, func(w *world, n, other *node) {
		writes := []bypath.Write{named(1, add("/log", "a")), named(2, add("/log", "b")), named(3, move("/log", "/old")), named(4, put("/log", "c"))}
		var first []bypath.Written
		repeat := func(at *node) {
			t.Helper()
			for i, write := range writes {
				if got := at.writes(write); len(first) <= i {
					first = append(first, got)
				} else if got.Version != first[i].Version || got.Size != first[i].Size {
					t.Errorf("node %d answers %+v, and the first answer was %+v", at.id, got, first[i])
				}
			}
		}
		repeat(n)
		repeat(n)
		n.losePower()
		repeat(n)
		w.check(n.Sync(ctx))
		repeat(other)
		other.wantTree("log=c", "old=ab")
	})
}

func TestARefusalIsAnAnswerToo(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		create := named(1, put("/f", "late"))
		create.IfAbsent = true
		w.wantErr(a.try(create), meta.ErrExists)
		a.writes(remove("/f"))
		w.wantErr(b.try(create), meta.ErrExists)
		b.wantNames()
	})
}

func TestAWriteThatTimedOutYieldsToItsRepeat(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		a.writes(add("/f", ""))
		a.leave()
		w.wantErr(a.try(named(1, put("/f", "once"))), ErrTimeout)
		b.writes(named(1, put("/f", "once")), put("/f", "newer"))
		a.reconnect()
		rest()
		w.check(a.Sync(ctx))
		a.wantTree("f=newer")
	})
}

func TestTwoEdgesThatAcceptOneWriteMakeOneFile(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		other := w.add(beEventual)
		core.writes(put("/log", "a"))
		leaveTogether(edge, other)
		for _, n := range []*node{edge, other} {
			w.atOnce(func() { n.writes(named(1, add("/log", "b")), named(2, put("/d/f", "1"))) })
		}
		other.writes(add("/log", "c"), add("/d/f", "2"))
		edge.comeHome()
		other.comeHome()
		core.wantAt("/log", "abc")
		core.wantAt("/d/f", "12")
		if open := core.conflicts(); len(open) > 0 {
			t.Errorf("conflicts: %+v", open)
		}
	})
}

func TestAWriteByPathDoesNotFollowARenamedDirectory(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		b.writes(mkdir("/in/deep"))
		a.makeDir("warm") // so that it has a lease, and is ahead of the log
		time.Sleep(calmAfter)
		w.check(a.rename("warm", "in/warm"))
		w.check(a.Sync(ctx))
		w.check(a.rename("in", "out"))
		b.writes(put("/in/deep/f", "x"))
		a.wantIn("out/deep")
		a.want("in/deep/f", "x")
	})
}

func TestAWriteByPathReachesItsOwnKernelAndOpenFiles(t *testing.T) {
	inWorld(t, func(w *world) {
		n := w.add()
		n.create("f", "old")
		reader, writer := n.open("f", Access{}), n.locked("f")
		n.wantRead(reader, "old")
		w.check(writer.Append(ctx, []byte("+mount")))
		_, err := n.Lookup(ctx, meta.Root, "g")
		w.wantErr(err, meta.ErrNotFound)

		n.writes(add("/f", "+path"), put("/g", "g"))
		synctest.Wait()
		n.kernel.with(func() {
			if k := n.kernel; !slices.Contains(k.entries, "g") || !slices.Contains(k.attrs, reader.f.ino) {
				t.Errorf("the kernel dropped entries %q and attributes %v", k.entries, k.attrs)
			}
		})
		n.want("f", "old+path+mount")
		n.close(writer)
		n.wantAt("/f", "old+path+mount")

		n.kernel.with(func() { n.kernel.pages = nil })
		n.writes(put("/f", "new"))
		synctest.Wait()
		n.kernel.with(func() {
			if !slices.Contains(n.kernel.pages, reader.f.ino) {
				t.Errorf("the kernel dropped the pages of %v", n.kernel.pages)
			}
		})
		n.writes(remove("/f"))
		n.wantRead(reader, "new")
		time.Sleep(calmAfter)
		n.create("h", "")
		rest()
		n.unaided("a mount that has its lease back", func() { n.create("i", "") })
	})
}

func TestAWriteByPathTakesPrivilegesAway(t *testing.T) {
	inEachMode(t, func(w *world, n, _ *node) {
		_, dirErr := n.Create(ctx, meta.Create{Dir: meta.Root, Name: "d", Mode: meta.TypeDir | 0o750, UID: 7, GID: 8})
		f, err := n.Create(ctx, meta.Create{Dir: meta.Root, Name: "f", Mode: meta.TypeRegular | 0o6755})
		w.check(errors.Join(dirErr, err, n.top.do(ctx, &meta.SetXattr{Ino: f.Ino, Name: meta.CapabilityXattr, Value: "all"})))
		n.writes(put("/f", "x"), put("/d/e/g", "x"))
		names, err := read(n.top, func(t meta.Tree) ([]string, error) {
			f.Inode, _ = t.Inode(f.Ino)
			return t.XattrNames(f.Inode)
		})
		if g := n.stat("d/e/g"); f.Mode&0o7777 != 0o755 || len(names) > 0 || err != nil || g.Mode&0o7777 != 0o640 || g.UID != 7 || g.GID != 8 {
			t.Errorf("f has mode %o and %q, %v; g is %+v", f.Mode, names, err, g)
		}
	})
}

func TestNodesWriteInOneDirectoryWithoutLeases(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		nodes := []*node{a, b, w.add()}
		b.writes(put("/d/log", ""))
		w.onPropose = func(_ *node, _ ident.Container, cmd meta.Command) bool {
			if len(cmd.Beat.Claims) > 0 {
				t.Errorf("node %d claims %v", cmd.Origin, cmd.Beat.Claims)
			}
			return false
		}
		const each = 10
		var all sync.WaitGroup
		for _, n := range nodes {
			tree := n.Paths()
			for i := range each {
				all.Go(func() {
					_, putErr := tree.Write(ctx, put(fmt.Sprint("/d/e/", n.id, "-", i), "x"))
					if _, err := tree.Write(ctx, add("/d/log", fmt.Sprint(n.id, "-", i, " "))); putErr != nil || err != nil {
						t.Error(putErr, err)
					}
				})
			}
		}
		all.Wait()
		var names []string
		for cursor, n := []byte(nil), 0; n == 0 || cursor != nil; n++ {
			page, _, err := nodes[n%len(nodes)].Paths().List(ctx, "/d/e", cursor, 7, nil)
			w.check(err)
			for _, e := range page.Entries {
				names = append(names, e.Name)
			}
			cursor = page.Next
		}
		log, _, err := a.get("/d/log", "", nil)
		lines := strings.Fields(log)
		if slices.Sort(names); err != nil || len(names) != each*len(nodes) || !slices.Equal(names, slices.Sorted(slices.Values(lines))) {
			t.Errorf("files %q, and log %q, %v", names, lines, err)
		}
	})
}

func TestPathsLeadThroughContainers(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		done := a.writes(put("/x/d/f", "f"))
		if r := done.Replicas; len(r) != 2 || r[0].Path != "/" || r[1].Path != "/x" || r[1].Positions[0].Container != x {
			t.Errorf("replicas %+v", r)
		}
		b.wantAt("/x/d/f", "f", after(done.Replicas)...)
		all, err := b.Paths().Probe(ctx, "/y/absent", false)
		page, _, listErr := b.Paths().List(ctx, "/", nil, 10, nil)
		if len(all) != 2 || len(page.Entries) != 3 || err != nil || listErr != nil {
			t.Errorf("probed %+v, %v; listed %+v, %v", all, err, page, listErr)
		}

		across := named(1, move("/x/d/f", "/y/f"))
		across.IfVersion = "other"
		w.wantErr(a.try(across), meta.ErrMovedOn)
		across.IfVersion = done.Version
		a.writes(across, put("/x/d/f", "next"))
		b.writes(across, move("/y", "/z"))
		b.wantAt("/z/f", "f")
		a.want("x/d/f", "next")
		w.wantErr(a.try(move("/x/d", "/z/d")), meta.ErrCrossContainer)
		w.wantErr(a.try(remove("/z")), meta.ErrBusy)
		w.wantErr(a.try(put("/z", "")), meta.ErrIsDir)
	})
}

func TestOrphansByPathLoseNothingAndRepeatNothing(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		a.writes(put("/contested", "0"), put("/doomed", "0"))
		base := w.base(ident.Top)
		lostWrite := a.writes(named(1, add("/f", "!")), put("/d/new", "1"), put("/d/new", "2"), put("/contested", "lost"), remove("/doomed"))
		lost := w.failOver(ident.Top, base)
		_, _, err := b.get("/f", "", after(lostWrite.Replicas))
		if _, is := errors.AsType[bypath.LostError](err); !is {
			t.Errorf("a lost position gives %v", err)
		}
		b.writes(named(1, add("/f", "!")), put("/contested", "won"), put("/doomed", "saved"))
		b.returnWith(ident.Top, lost)
		for path, want := range map[string]string{"/f": "0123456789!", "/d/new": "2", "/contested": "won", "/doomed": "saved"} {
			a.wantAt(path, want)
		}
		a.wantCopy("lost")
	})
}

func TestAnUploadCanBeReadBackAndLetsGoOfWhatIsNotWritten(t *testing.T) {
	inEachMode(t, func(w *world, n, other *node) {
		data := make([]byte, 3<<19)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		for _, written := range []bool{true, false} {
			draft, err := n.Paths().NewDraft(ctx, "/big")
			w.check(err)
			for part := range slices.Chunk(data, 1<<19) {
				w.check(draft.Append(ctx, part))
			}
			if written {
				n.writes(bypath.Write{Verb: bypath.Put, Path: "/big", Draft: draft})
			}
			back := make([]byte, 1<<20)
			w.check(errors.Join(draft.Close(ctx), draft.ReadAt(ctx, back, 1<<19)))
			if !bytes.Equal(back, data[1<<19:]) || (n.discarded.Load() == 0) != written {
				t.Errorf("it reads back wrong, or %d blobs were discarded", n.discarded.Load())
			}
		}
		w.check(n.Sync(ctx))
		if got, _, err := other.get("/big", "", nil); got != string(data) {
			t.Errorf("read %d bytes, %v", len(got), err)
		}
	})
}

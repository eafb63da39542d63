package meta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

type failer interface {
	Fatalf(string, ...any)
	Helper()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// container is a log of one replica, which applies what it is given at once.
type container struct {
	Tree
	t     failer
	store *kv.Overlay
	index uint64
	log   [][]byte
	after func() // each commit
}

var epoch = time.Unix(1_700_000_000, 0)

func newContainer(t failer) *container {
	c := &container{t: t, store: kv.NewOverlay(nil)}
	c.Tree = Tree{c.store}
	c.commit(Genesis(1, 0, 0, epoch))
	return c
}

func (c *container) commit(command []byte) {
	c.index, c.log = c.index+1, append(c.log, command)
	if _, err := Apply(c.store, c.index, must(DecodeCommand(command))); err != nil {
		c.t.Fatalf("apply: %v", err)
	}
	if c.after != nil {
		c.after()
	}
}

func (c *container) op(node ident.Node, change Change) Op {
	origin := must(c.Origin(node))
	first, _ := InoRangeIn(must(c.Info()).Container, node)
	if create, ok := change.(*Create); ok {
		create.Ino = max(first, origin.LastIno) + 1
	}
	return Op{Seq: origin.Seq + 1, Term: c.session(node).Term, Time: epoch, Change: change}
}

// ops commits changes that cannot be refused.
func (c *container) ops(node ident.Node, changes ...Change) {
	for _, change := range changes {
		c.commit(Command{Origin: node, Ops: []Op{c.op(node, change)}}.Encode())
	}
}

// do commits a change, and returns its refusal, which Try must have foreseen.
func (c *container) do(node ident.Node, change Change) error {
	op := c.op(node, change)
	_, foreseen := Try(c.store, must(c.Sessions()), node, op)
	c.commit(Command{Origin: node, Seen: op.Seq - 1, Ops: []Op{op}}.Encode())
	var err error
	if refusal := must(c.Outcomes(node, 0))[op.Seq].Refusal; refusal != 0 {
		err = refusal
	}
	if !errors.Is(foreseen, err) && !errors.Is(err, ErrLeased) {
		c.t.Fatalf("%+v: Try said %v, and the log %v", change, foreseen, err)
	}
	return err
}

func (c *container) want(want error, node ident.Node, change Change) {
	c.t.Helper()
	if err := c.do(node, change); !errors.Is(err, want) {
		c.t.Fatalf("%T%+v: got %v, want %v", change, change, err, want)
	}
}

func (c *container) create(dir Ino, name string, mode uint32) Ino {
	c.t.Helper()
	op := &Create{Dir: dir, Name: name, Mode: mode}
	c.want(nil, 1, op)
	return op.Ino
}

func (c *container) dump(tables ...table) string {
	var out strings.Builder
	for _, t := range tables {
		_ = c.Scan(t.key(), nil, func(key, value []byte) bool { fmt.Fprintf(&out, "%x=%x\n", key, value); return true })
	}
	return out.String()
}

func hole(size int64) chunk.Recipe {
	d := chunk.NewDraft(nil, chunk.Recipe{})
	_ = d.Truncate(context.Background(), size)
	return must(d.Recipe(context.Background()))
}

// check fails unless the tables describe one tree, and agree with each other.
func (c *container) check() {
	names, usage := map[Ino][]Ino{}, Usage{Inodes: 1}
	reserved, doubts := map[Link]bool{}, map[Ino]uint64{}
	for _, tr := range must(c.Transfers()) {
		reserved[Link{Dir: tr.To.Dir, Name: tr.To.Name}] = true
		doubts[tr.To.Dir]++
	}
	var walk func(dir Inode)
	walk = func(dir Inode) {
		list, links := must(c.List(dir.Ino, 0, 1000)), uint32(2)
		for _, e := range list {
			n := must(c.record(e.Ino))
			found, err := c.Lookup(dir.Ino, e.Name)
			if reserved[Link{Dir: dir.Ino, Name: e.Name}] && errors.Is(err, ErrInDoubt) {
				found = e
				doubts[e.Ino]++
			}
			if found != e || n.departed() || n.isGraft() != e.IsGraft() || e.Type != n.Mode&TypeMask || e.Offset > dir.LastOffset {
				c.t.Fatalf("entry %+v disagrees", e)
			}
			if names[n.Ino] = append(names[n.Ino], dir.Ino); len(names[n.Ino]) == 1 && !e.IsGraft() {
				usage.Inodes++
				usage.Bytes += n.Size
			}
			if n.IsDir() {
				if links++; n.Parent != dir.Ino || len(names[n.Ino]) > 1 {
					c.t.Fatalf("directory %+v is misplaced", n)
				}
				walk(n)
			}
		}
		if dir.Links != links || dir.entries != uint64(len(list)) {
			c.t.Fatalf("directory %+v has %d entries and %d links", dir, len(list), links)
		}
	}
	walk(must(c.Resolve("/")))
	_ = c.Scan(inodes.key(), nil, func(key, _ []byte) bool {
		n := must(c.record(Ino(keyNumber(key, 0))))
		if n.doubts != doubts[n.Ino] {
			c.t.Fatalf("inode %+v is in %d transfers", n, doubts[n.Ino])
		}
		if n.Ino.IsTop() && !n.isGraft() {
			return true
		}
		if e, err := c.Lookup(n.Parent, n.name); n.Links > 0 && e.Ino != n.Ino && !errors.Is(err, ErrInDoubt) {
			c.t.Fatalf("inode %+v does not have that name", n)
		}
		parents := slices.Sorted(slices.Values(names[n.Ino]))
		if (!n.IsDir() || parents == nil) && int(n.Links) != len(parents) || parents != nil && !slices.Contains(parents, n.Parent) ||
			!slices.Equal(slices.Compact(parents), must(c.Parents(n.Ino))) {
			c.t.Fatalf("inode %+v is named in %v", n, parents)
		}
		return true
	})
	for _, k := range must(c.Conflicts(1000, func(Conflict) bool { return true })) {
		if e, _ := c.Lookup(k.At.Dir, k.At.Name); e.Ino != k.At.Ino && !reserved[Link{Dir: k.At.Dir, Name: k.At.Name}] {
			c.t.Fatalf("conflict %+v has outlived its name", k)
		}
	}
	c.checkRemains()
	if got := must(c.Usage()); got != usage {
		c.t.Fatalf("usage %+v, want %+v", got, usage)
	}
}

// Kernels on different nodes act on what they saw last, so any op can meet any state.
func TestAnyOpsLeaveATree(t *testing.T) {
	bubble.Serial(t)
	rapid.Check(t, func(t *rapid.T) {
		c, known := newContainer(t), []Ino{Root, Root}
		c.ops(1, &Share{}, &Resign{})
		ino := func() Ino { return rapid.SampledFrom(known).Draw(t, "ino") }
		name := func() string { return rapid.SampledFrom([]string{"a", "b", "c", "\xff", "", ".."}).Draw(t, "name") }
		changes := []func() Change{
			func() Change { return &Create{Dir: ino(), Name: name(), Mode: TypeDir} },
			func() Change { return &Create{Dir: ino(), Name: name(), Mode: TypeRegular} },
			func() Change { return &Link{Ino: ino(), Dir: ino(), Name: name()} },
			func() Change { return &Remove{Dir: ino(), Name: name(), IsDir: rapid.Bool().Draw(t, "dir")} },
			func() Change {
				return &Rename{FromDir: ino(), FromName: name(), ToDir: ino(), ToName: name(), Mode: RenameMode(rapid.IntRange(0, 2).Draw(t, "mode"))}
			},
			func() Change {
				return &Write{Ino: ino(), Recipe: hole(rapid.Int64Range(0, 9).Draw(t, "size")), Replaces: true}
			},
			func() Change { return &Fork{Of: ino(), Recipe: hole(3)} },
		}
		for range 150 {
			change, before := rapid.SampledFrom(changes).Draw(t, "change")(), c.dump(inodes, entries, listings, backlinks)
			err := c.do(ident.Node(rapid.IntRange(1, 2).Draw(t, "node")), change)
			if err != nil && c.dump(inodes, entries, listings, backlinks) != before {
				t.Fatalf("%+v was refused (%v), and changed something", change, err)
			}
			if create, ok := change.(*Create); ok && err == nil {
				known = append(known, create.Ino)
			}
			if rapid.IntRange(0, 30).Draw(t, "expires") == 30 {
				was := c.String()
				if c.expireAll(); c.String() != was {
					t.Fatalf("expiry made %q of %q", c, was)
				}
			}
		}
		c.check()
	})
}

func TestOpsApplyOnceAndInOrder(t *testing.T) {
	c := newContainer(t)
	first, _ := InoRangeIn(ident.Top, 1)
	command := func(seen uint64, seqs ...uint64) []byte {
		cmd := Command{Origin: 1, Seen: seen}
		for _, seq := range seqs {
			change := map[uint64]Change{
				1: &Create{Dir: Root, Name: "f", Ino: first + 1, Mode: TypeRegular},
				2: &Link{Ino: first + 1, Dir: Root, Name: "f"},
				3: &Remove{Dir: Root, Name: "f"},
			}[seq]
			cmd.Ops = append(cmd.Ops, Op{Seq: seq, Change: change})
		}
		return cmd.Encode()
	}
	c.commit(command(0, 2, 3))
	if seq := must(c.Origin(1)).Seq; seq != 0 {
		t.Fatalf("ops after a gap were applied, up to %d", seq)
	}
	c.commit(command(0, 1, 2))
	c.commit(command(1, 1, 2, 3))
	c.commit(command(1, 1, 2))
	if _, err := c.Lookup(Root, "f"); !errors.Is(err, ErrNotFound) {
		t.Errorf("a resent create ran again: %v", err)
	}
	if got := must(c.Outcomes(1, 0)); !maps.Equal(got, map[uint64]Outcome{2: {Refusal: ErrExists}}) {
		t.Errorf("refusals: %v", got)
	}
	if c.commit(command(3, 3)); c.dump(outcomes) != "" {
		t.Error("a refusal that its origin has seen is still stored")
	}
}

func TestCrossingRenamesMakeNoCycle(t *testing.T) {
	c := newContainer(t)
	a, b := c.create(Root, "a", TypeDir), c.create(Root, "b", TypeDir)
	c.want(nil, 1, &Rename{FromDir: Root, FromName: "a", ToDir: b, ToName: "a"})
	c.want(ErrInvalid, 1, &Rename{FromDir: Root, FromName: "b", ToDir: a, ToName: "b"})
	c.want(ErrInvalid, 1, &Rename{FromDir: b, FromName: "a", ToDir: Root, ToName: "b", Mode: Exchange})
	c.check()
}

func TestVersionsRecordTheirParents(t *testing.T) {
	c := newContainer(t)
	f := c.create(Root, "f", TypeRegular)
	c.want(nil, 1, &Write{Ino: f, Recipe: hole(1)})
	first := must(c.Inode(f)).Version
	c.want(ErrMovedOn, 1, &Write{Ino: f, Recipe: hole(2)})
	c.want(nil, 1, &Write{Ino: f, Recipe: hole(3), Replaces: true})
	n := must(c.Inode(f))
	if v := must(c.Version(f, n.Version)); v.Parent != first || v.Recipe.Size() != 3 || n.Truncated != n.Version {
		t.Errorf("version %+v of %+v, want parent %v", v, n, first)
	}
	if old := must(c.Version(f, first)); old.Recipe.Size() != 1 {
		t.Errorf("the first version has become %+v", old)
	}
}

func TestEventsOfOneOpStayTogether(t *testing.T) {
	c := newContainer(t)
	a, b := c.create(Root, "a", TypeRegular), c.create(Root, "b", TypeRegular)
	c.want(nil, 1, &Write{Ino: a})
	c.want(nil, 1, &Rename{FromDir: Root, FromName: "a", ToDir: Root, ToName: "b", Mode: Exchange})
	var got []Ino
	for at := (Cursor{}); ; {
		page := must(c.Events(at, 1))
		if len(page) == 0 {
			break
		}
		for _, e := range page {
			got, at = append(got, e.Ino), e.At
		}
	}
	if want := []Ino{a, b, a}; !slices.Equal(got, want) {
		t.Errorf("events for %v, want %v", got, want)
	}
}

func TestXattrLimits(t *testing.T) {
	c := newContainer(t)
	value := strings.Repeat("v", MaxXattrValueBytes)
	for i := range MaxXattrBytes / MaxXattrValueBytes {
		c.want(nil, 1, &SetXattr{Ino: Root, Name: fmt.Sprint("user.", i), Value: value})
	}
	c.want(ErrXattrsFull, 1, &SetXattr{Ino: Root, Name: "user.x", Value: "v"})
	c.want(ErrExists, 1, &SetXattr{Ino: Root, Name: "user.0", MustBeNew: true})
	c.want(nil, 1, &SetXattr{Ino: Root, Name: "user.0", MustExist: true})
	c.want(ErrNoXattr, 1, &SetXattr{Ino: Root, Name: "user.x", MustExist: true})
	c.want(nil, 1, &SetXattr{Ino: Root, Name: "user.x", Value: "v"})
}

func TestConflictNames(t *testing.T) {
	for name, want := range map[string]string{
		"plan.txt": "plan.conflict-n-20231114-221320.txt",
		".profile": ".profile.conflict-n-20231114-221320",
	} {
		if got := conflictName(name, "n", epoch, 1); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	got := conflictName(strings.Repeat("é", 125)+".txt", "node", epoch, 2)
	if len(got) > MaxNameBytes || !utf8.ValidString(got) || !strings.HasSuffix(got, "-2.txt") {
		t.Errorf("a long name became %q", got)
	}
	got = conflictName(strings.Repeat("n", 190)+"."+strings.Repeat("e", 63), strings.Repeat("/\x00", 200), time.Unix(-1<<60, 0), 1<<62)
	if len(got) > MaxNameBytes || !validName(got) {
		t.Errorf("an odd node and clock gave %q", got)
	}
}

func TestNewerFormatsAreRefused(t *testing.T) {
	command := Genesis(1, 0, 0, epoch)
	command[0]++
	if _, err := DecodeCommand(command); err == nil || errors.Is(err, codec.ErrMalformed) {
		t.Errorf("a newer command: %v", err)
	}
	c := newContainer(t)
	if c.store.Put(formats.key(), []byte{format + 1}); c.CheckFormat() == nil {
		t.Error("a newer state was accepted")
	}
}

func FuzzCommand(f *testing.F) {
	first, _ := InoRangeIn(ident.Top, 1)
	f.Add(Command{Origin: 1, Ops: []Op{
		{Seq: 1, Change: &Create{Dir: Root, Name: "f", Ino: first + 1, Mode: TypeRegular}},
		{Seq: 2, Change: &Write{Ino: first + 1, Recipe: hole(5)}},
		{Seq: 3, Change: &Rename{FromDir: Root, FromName: "f", ToDir: Root, ToName: "g"}},
	}}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		cmd, err := DecodeCommand(data)
		if err != nil {
			return
		}
		if again := must(DecodeCommand(cmd.Encode())); !bytes.Equal(again.Encode(), cmd.Encode()) {
			t.Fatal("the encoding is not stable")
		}
		newContainer(t).commit(data)
	})
}

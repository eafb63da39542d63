package meta

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// portrait is all that a mount could show of a tree, by lookups and by listings.
func (t Tree) portrait() string {
	var out strings.Builder
	files := t.files()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		r := must(t.Relic(files[name].Ino))
		fmt.Fprintf(&out, "%s %d %+v\n", name, must(t.Resolve(name)).Ino, r)
	}
	for _, name := range []string{"a", "ab", "b"} {
		e, err := t.LookupSettled(Root, name)
		fmt.Fprintln(&out, e, err)
	}
	return out.String()
}

// live is a node whose changes commit at once.
func (c *container) live() *away {
	return &away{Tree: c.Tree, c: c, try: func(change Change) error { return c.do(1, change) }}
}

func (c *container) snapshot(name string) Snapshot {
	c.t.Helper()
	c.want(nil, 1, &TakeSnapshot{Name: name})
	return must(c.Snapshot(name))
}

func (c *container) tidy() (steps int) {
	for ; must(c.Info()).Untidy(); steps++ {
		c.want(nil, 1, &TidySnapshots{})
	}
	return steps
}

func stir(r *rand.Rand, a *away) {
	name := func() string {
		return pick(r, []string{"", "", "a/", "b/", "a/b/"}) + pick(r, []string{"a", "ab", "b"})
	}
	switch verb := pick(r, strings.Fields("mkdir mkdir put put save rm mv swap ln chmod tag untag")); verb {
	case "mv", "swap", "ln":
		_ = a.command(verb, name(), name())
	case "mkdir", "rm", "chmod", "tag", "untag":
		_ = a.command(verb, name(), fmt.Sprint(1+r.IntN(3)))
	default:
		_ = a.command(verb, name(), fmt.Sprint(r.IntN(1000)))
	}
}

// The model of a snapshot is a whole copy of the state.
func TestSnapshotsStayAsTheyWereTaken(t *testing.T) {
	bubble.Serial(t)
	for seed := range uint64(12) {
		r, c := rand.New(rand.NewPCG(seed, 0)), newContainer(t)
		type model struct {
			Snapshot
			portrait string
		}
		var models []model
		for step := range 250 {
			switch dice := r.IntN(20); {
			case dice < 2:
				whole := kv.NewOverlay(nil)
				c.store.CopyTo(whole)
				models = append(models, model{c.snapshot(fmt.Sprint(step)), Tree{whole}.portrait()})
			case dice < 4 && len(models) > r.IntN(4):
				i := r.IntN(len(models))
				c.want(nil, 1, &DropSnapshot{models[i].Snapshot})
				if _, err := c.In(models[i].Snapshot); !errors.Is(err, ErrSnapshotGone) {
					t.Fatalf("seed %d: a dropped snapshot gives %v", seed, err)
				}
				models = slices.Delete(models, i, i+1)
			case dice == 4:
				c.tidy()
				c.wantNothingLeftBehind()
			default:
				stir(r, c.live())
			}
			if len(models) > 0 {
				if m := pick(r, models); must(c.In(m.Snapshot)).portrait() != m.portrait {
					t.Fatalf("seed %d, step %d: snapshot %s has\n%swant\n%s", seed, step, m.Name, must(c.In(m.Snapshot)).portrait(), m.portrait)
				}
			}
		}
		for _, m := range models {
			c.want(nil, 1, &DropSnapshot{m.Snapshot})
		}
		c.tidy()
		if stir(r, c.live()); c.dump(saved, snapshots) != "" {
			t.Fatalf("seed %d: with no snapshots there is still\n%s", seed, c.dump(saved, snapshots))
		}
	}
}

// Merges bring back what has died, and expiry goes by when that was.
func TestSnapshotsOutlastMergesAndExpiry(t *testing.T) {
	for seed := range uint64(12) {
		r, c, portraits := rand.New(rand.NewPCG(seed, 1)), newContainer(t), map[Snapshot]string{}
		c.ops(1, &Share{}, &Resign{})
		for round := range 4 {
			absent := []*away{c.leave(2), c.leave(3)}
			for range 12 {
				stir(r, pick(r, absent))
			}
			for step := 0; len(absent[0].ops)+len(absent[1].ops) > 0; step++ {
				a := pick(r, absent)
				a.send(min(len(a.ops), 1+r.IntN(3)))
				if stir(r, c.live()); r.IntN(6) == 0 {
					portraits[c.snapshot(fmt.Sprint(round, "-", step))] = c.portrait()
				}
			}
			if all := must(c.Snapshots()); len(all) > 1 {
				dropped := pick(r, all)
				c.want(nil, 1, &DropSnapshot{dropped})
				delete(portraits, dropped)
			}
			c.expireAll()
			if c.dump(snapshotGraves) != "" {
				t.Fatalf("seed %d: a dropped snapshot still counts", seed)
			}
			for s, want := range portraits {
				if got := must(c.In(s)).portrait(); got != want {
					t.Fatalf("seed %d: snapshot %s has\n%swant\n%s", seed, s.Name, got, want)
				}
			}
		}
	}
}

func (c *container) wantNothingLeftBehind() {
	c.t.Helper()
	all := must(c.Snapshots())
	_ = c.Scan(saved.key(), nil, func(k, _ []byte) bool {
		if _, id := splitSavedKey(k); !slices.ContainsFunc(all, func(s Snapshot) bool { return s.ID == id }) {
			c.t.Fatalf("%x is saved for no snapshot", k)
		}
		return true
	})
}

func TestLargeSnapshotsAreReadAndTidiedInPagesAmidChanges(t *testing.T) {
	const count = 3 * savedPerPage
	c := newContainer(t)
	each := func(verb string, every int) {
		for i := 0; i < count; i += every {
			_ = c.live().command(verb, fmt.Sprint("f", i), "1")
		}
	}
	each("touch", 1)
	want, first := c.portrait(), c.snapshot("first")
	each("rm", 7)
	second := c.snapshot("second")
	each("rm", 1)
	c.want(nil, 1, &DropSnapshot{second})
	c.want(nil, 1, &TidySnapshots{})
	each("touch", 2) // on both sides of where tidying has got to
	if c.tidy() == 0 {
		t.Error("one step did it all")
	}
	if c.wantNothingLeftBehind(); must(c.In(first)).portrait() != want {
		t.Error("the snapshot that is left has changed")
	}
}

func TestSnapshotPartsTheOpsOfOneCommand(t *testing.T) {
	c := newContainer(t)
	c.live().run("put f 1")
	f := must(c.Resolve("f")).Ino
	cmd := Command{Origin: 1}
	for i, change := range []Change{&Write{Ino: f, Recipe: hole(2), Replaces: true}, &TakeSnapshot{"s"}, &Remove{Dir: Root, Name: "f"}} {
		op := c.op(1, change)
		op.Seq += uint64(i)
		cmd.Ops = append(cmd.Ops, op)
	}
	c.commit(cmd.Encode())
	shows(t, must(c.In(must(c.Snapshot("s")))), "f=2")
}

func TestSnapshotShowsWhatANameInDoubtHad(t *testing.T) {
	w := newWorld(t)
	box := w.all[2]
	w.run(1, "put f 1")
	w.run(2, "put g 2")
	tr := w.prepare("f", "two/g")
	box.want(nil, 9, &TakeSnapshot{"s"})
	w.resolve(tr)
	then := must(box.In(must(box.Snapshot("s"))))
	if e := must(then.LookupSettled(TopOf(2), "g")); must(then.Inode(e.Ino)).Size != 2 {
		t.Errorf("the snapshot has %+v", e)
	}
}

func TestBadSnapshotsAreRefused(t *testing.T) {
	c := newContainer(t)
	for name, want := range map[string]error{"": ErrInvalid, "..": ErrInvalid, "a/b": ErrInvalid, strings.Repeat("x", 256): ErrNameTooLong} {
		c.want(want, 1, &TakeSnapshot{name})
	}
	old := c.snapshot("s")
	c.want(ErrExists, 1, &TakeSnapshot{"s"})
	c.want(nil, 1, &DropSnapshot{old})
	c.snapshot("s")
	c.want(ErrNotFound, 1, &DropSnapshot{old})

	c.commit(Command{Origin: 1, Ops: []Op{c.op(1, &TakeSnapshot{"orphan"}).Orphaned()}}.Encode())
	if _, err := c.Snapshot("orphan"); !errors.Is(err, ErrNotFound) {
		t.Errorf("a snapshot that a failover lost was taken later: %v", err)
	}
	for i := 1; i < MaxSnapshots; i++ {
		c.ops(1, &TakeSnapshot{fmt.Sprint(i)})
	}
	c.want(ErrTooManySnapshots, 1, &TakeSnapshot{"more"})
}

func BenchmarkSaveByRename(b *testing.B) {
	for _, snapshots := range []int{0, 1} {
		b.Run(fmt.Sprint(snapshots, " snapshots"), func(b *testing.B) {
			c := newContainer(b)
			if snapshots > 0 {
				c.snapshot("s")
			}
			for recipe := hole(1); b.Loop(); c.log = nil {
				create := &Create{Dir: Root, Name: "tmp", Mode: TypeRegular}
				c.ops(1, create)
				c.ops(1, &Write{Ino: create.Ino, Recipe: recipe}, &Rename{FromDir: Root, FromName: "tmp", ToDir: Root, ToName: "f"})
			}
		})
	}
}

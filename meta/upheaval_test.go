package meta

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// upheaval is a world in which anything happens at any time. Each generation has a
// node of its own, since real ones never use a number again that a log has forgotten.
type upheaval struct {
	*world
	t          *rapid.T
	known      map[ident.Container][]Ino
	orphans    map[ident.Container][][][]byte
	settled    map[ident.Container]int // the length of the log that no failover may cut
	generation uint64
}

func (u *upheaval) container() ident.Container {
	return ident.Container(rapid.IntRange(1, 3).Draw(u.t, "container"))
}

func (u *upheaval) name() string { return rapid.SampledFrom([]string{"a", "b"}).Draw(u.t, "name") }

func (u *upheaval) ino(in ident.Container) Ino {
	return rapid.SampledFrom(u.known[in]).Draw(u.t, "ino")
}

// issue commits an op, which may be a late one, under a number that was never used.
func (u *upheaval) issue(in ident.Container, change Change, late bool) {
	c, node := u.all[in], ident.Node(2+u.generation)
	op := c.op(node, change)
	if create, ok := change.(*Create); ok {
		first, _ := InoRangeIn(in, node)
		create.Ino = first + Ino(len(u.known[in]))
		u.known[in] = append(u.known[in], create.Ino)
	}
	if trial, err := Try(c.store, must(c.Sessions()), node, op); err == nil {
		op.Change = trial.Expecting(change)
	}
	if late {
		op.Ahead, op.Term = true, op.Term+1
	}
	c.commit(Command{Origin: node, Ops: []Op{op}}.Encode())
}

func (u *upheaval) change() {
	in := u.container()
	top := TopOf(in)
	changes := []func() Change{
		func() Change { return &Create{Dir: u.ino(in), Name: u.name(), Mode: TypeDir} },
		func() Change { return &Create{Dir: top, Name: u.name(), Mode: TypeRegular} },
		func() Change { return &Create{Dir: top, Name: u.name(), Mode: TypeRegular} },
		func() Change { return &Link{Ino: u.ino(in), Dir: u.ino(in), Name: u.name()} },
		func() Change { return &Remove{Dir: u.ino(in), Name: u.name(), IsDir: rapid.Bool().Draw(u.t, "dir")} },
		func() Change { return &Rename{FromDir: top, FromName: u.name(), ToDir: u.ino(in), ToName: u.name()} },
		func() Change {
			return &Write{Ino: u.ino(in), Recipe: hole(rapid.Int64Range(1, 3).Draw(u.t, "size")), Replaces: true}
		},
		func() Change { return &Fork{Of: u.ino(in), Recipe: hole(4)} },
		func() Change { return &SetXattr{Ino: u.ino(in), Name: u.name()} },
	}
	u.issue(in, rapid.SampledFrom(changes).Draw(u.t, "change")(), rapid.IntRange(0, 3).Draw(u.t, "late") == 0)
}

func (u *upheaval) transfer() {
	from, to := u.container(), u.container()
	op := Rename{FromDir: TopOf(from), FromName: u.name(), ToDir: TopOf(to), ToName: u.name()}
	prepare, err := u.all[from].Prepare(op, nil)
	if err != nil || from == to {
		return
	}
	u.known[to] = append(u.known[to], prepare.Image.Inode.Ino)
	u.issue(to, prepare, false)
	for _, tr := range must(u.all[to].Transfers()) {
		if u.issue(tr.Source(), tr.Depart(), false); rapid.IntRange(0, 3).Draw(u.t, "finishes") > 0 {
			u.resolve(tr)
		}
	}
}

func (u *upheaval) fail() {
	in := u.container()
	base := rapid.IntRange(u.settled[in], len(u.all[in].log)).Draw(u.t, "base")
	u.generation++
	u.orphans[in] = append(u.orphans[in], u.failOver(in, uint64(base), u.generation))
	u.settled[in] = base
}

func (u *upheaval) adopt() {
	in := u.container()
	if lost := u.orphans[in]; len(lost) > 0 {
		u.all[in].adopt(lost[0])
		u.orphans[in] = lost[1:]
	}
}

// expire does not wait, as nodes do, for orphans and repairs. The trees must hold even so.
func (u *upheaval) expire() { u.all[u.container()].expireAll() }

// mend reports whether there was anything to do.
func (u *upheaval) mend() (mended bool) {
	for in := ident.Container(1); in <= 3; in++ {
		for _, tr := range must(u.all[in].Transfers()) {
			u.resolve(tr)
		}
	}
	for in := ident.Container(1); in <= 3; in++ {
		if must(u.all[in].Info()).Generation == 0 {
			continue
		}
		if err := u.Repairs(in, func(in ident.Container, repair Change) error {
			u.issue(in, repair, false)
			mended = true
			return nil
		}); err != nil {
			u.t.Fatal(err)
		}
	}
	return mended
}

func TestAnyFailoversLeaveTreesAndOneFileToANumber(t *testing.T) {
	bubble.Serial(t)
	rapid.Check(t, func(t *rapid.T) {
		u := &upheaval{
			world: newWorld(t), t: t, known: map[ident.Container][]Ino{},
			orphans: map[ident.Container][][][]byte{}, settled: map[ident.Container]int{},
		}
		for in, c := range u.all {
			u.known[in], u.settled[in] = []Ino{TopOf(in)}, len(c.log)
		}
		steps := slices.Concat(slices.Repeat([]func(){u.transfer, u.change, u.transfer}, 6), []func(){u.fail, u.adopt, u.expire})
		for range 80 {
			rapid.SampledFrom(steps).Draw(t, "step")()
		}
		for round := 0; u.mend(); round++ {
			if round == 4 {
				t.Fatal("the repairs never end")
			}
		}
		places := map[Ino]ident.Container{}
		for in, c := range u.all {
			c.check()
			for path, n := range c.files() {
				if other := places[n.Ino]; other != 0 && other != in && !n.IsDir() {
					t.Fatalf("%s in container %d has the number of a file in %d", path, in, other)
				}
				places[n.Ino] = in
			}
		}
	})
}

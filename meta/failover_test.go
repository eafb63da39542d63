package meta

import (
	"errors"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestAFailoverEndsEveryTerm(t *testing.T) {
	w := newWorld(t)
	w.run(2, "put f 1")
	c, f := w.all[2], must(w.Resolve("two/f")).Ino
	c.take(1, TopOf(2), WriteRight)
	c.want(nil, 1, &SetLock{Ino: f, Lock: Lock{Right: WriteRight}})
	base := c.index
	for range 3 {
		c.beat(1)
		c.ops(1, &Resign{})
	}
	c.take(2, TopOf(2), WriteRight)
	lost := must(c.Sessions())

	w.failOver(2, base, 7)
	c = w.all[2]
	c.beat(2, Claim{TopOf(2), WriteRight, true, false})
	for node, was := range lost {
		if s := c.session(node); s.Term <= was.Term || s.Beats <= was.Beats || s.recalls <= was.recalls || !s.Unsettled {
			t.Errorf("node %d has gone from %+v to %+v", node, was, s)
		}
	}
	if len(must(c.Locks(f, must(c.Sessions())))) > 0 || c.session(1).Held() != nil {
		t.Error("a lock or a lease has survived")
	}
	must(Failover(c.store, 100, 9, 9))
	must(Failover(c.store, 101, 8, 9))
	if in := must(c.Info()); in.Generation != 9 || in.BeganAt != 100 || must(c.FailoverAfter(0)) != base+1 || must(c.FailoverAfter(9)) != 0 {
		t.Errorf("got %+v", in)
	}
}

// awaited commits a script as ops whose callers waited, with no expectations.
func (c *container) awaited(node ident.Node, script string) {
	for _, op := range c.leave(node).run(script).ops {
		switch change := op.Change.(type) {
		case *Remove:
			change.victim = seen{}
		case *Rename:
			change.subject, change.victim = seen{}, seen{}
		case *Write:
			change.Named = false
		}
		c.want(nil, node, op.Change)
	}
}

func TestOrphansAreMerged(t *testing.T) {
	for _, test := range []struct{ lost, since, ahead, awaited string }{
		{"mkdir d; put d/g 2; edit f 3", "", "d/ d/g=2 f=3", "d/ d/g=2 f=3"},
		{"edit f 2", "edit f 3", "f=3 f@B=2!", "f=3 f@B=2!"},
		{"edit f 2", "rm f", "f=2", "f=2"},
		{"put g 2", "put g 3", "f=1 g=3 g@B=2!", "f=1 g=3 g@B=2!"},
		{"mv f g", "edit f 2", "g=2", "g=2"},
		{"save f 2", "", "f=2", "f=1 f@B=2!"},
		{"save f 2", "edit f 3", "f=3 f@B=2!", "f=3 f@B=2!"},
		{"rm f", "", "", "f=1"},
		{"rm f", "edit f 2", "f=2", "f=2"},
		{"put g 2; swap f g", "", "f=2 g=1", "f=2 g=1"},
	} {
		for ahead, want := range map[bool]string{true: test.ahead, false: test.awaited} {
			w := newWorld(t)
			w.run(3, "put f 1")
			w.all[3].leave(2)
			base := w.all[3].index
			if ahead {
				b := w.all[3].leave(2).run(test.lost)
				b.send(len(b.ops))
			} else {
				w.all[3].awaited(2, test.lost)
			}
			lost := w.failOver(3, base, 1)
			w.run(3, test.since)
			w.all[3].adopt(lost)
			if w.all[3].check(); w.all[3].String() != want {
				t.Errorf("%+v, ahead %v: got %q", test, ahead, w.all[3].Tree)
			}
		}
	}
}

func TestANodeGoesOnWithoutItsLostOps(t *testing.T) {
	w := newWorld(t)
	b := w.all[3].leave(2).run("mkdir d; put d/f 1; put g 2; put d/h 3; put g 4")
	base := w.all[3].index
	b.send(5)
	lost := w.failOver(3, base, 1)
	c := w.all[3]
	c.commit(Command{Origin: 2, Ops: b.ops}.Encode())
	w.shows("|  |")
	c.commit(Command{Origin: 2, Ops: b.ops, Skips: true}.Encode())
	const stray = "inode-2251937252638723@B=4,384!"
	w.shows("|  | h=3 " + stray)
	c.adopt(lost)
	if w.shows("|  | d/ d/f=1 g=2 h=3 " + stray); len(must(c.Origin(2)).gaps) > 0 {
		t.Error("the gap is still open")
	}
}

func TestTransfersThatAFailoverCutsInHalf(t *testing.T) {
	for _, test := range []struct {
		name    string
		failed  ident.Container
		since   string
		orphans bool
		want    string
	}{
		{"the arrival returns", 2, "", true, "| f=1 |"},
		{"its name has been taken", 2, "put f 2", true, "| f=2 f@A=1! |"},
		{"the arrival is lost", 2, "", false, "f@5=1! |  |"},
		{"the departure is lost", 1, "", true, "| f=1 |"},
		{"and the file has changed", 1, "edit f 2; ln f g", true, "f=2 g=2 | f=1 |"},
	} {
		t.Run(test.name, func(t *testing.T) {
			w := newWorld(t)
			w.run(1, "put f 1")
			w.run(2, "")
			base := w.all[test.failed].index
			tr := w.move("f", "two/f")
			w.all[1].notify(tr.ID.Forget())
			lost := w.failOver(test.failed, base, 1)
			c := w.all[test.failed]
			late := c.leave(2).run(test.since)
			if late.send(len(late.ops)); test.orphans {
				c.adopt(lost)
			}
			for range 2 {
				err := w.Repairs(test.failed, func(in ident.Container, repair Change) error {
					return errors.Join(w.all[in].do(5, repair), w.all[in].do(6, repair))
				})
				if err != nil {
					t.Fatal(err)
				}
			}
			if w.shows(test.want); test.orphans {
				w.checkEachFileIsInOnePlace([]Transfer{tr})
			}
		})
	}
}

func TestALostAbortCannotBecomeACommit(t *testing.T) {
	w := newWorld(t)
	w.run(1, "put f 1")
	base, tr := w.all[1].index, w.prepare("f", "two/f")
	w.resolve(tr)
	w.failOver(1, base, 1)
	w.all[1].want(ErrMovedOn, 1, tr.Depart())
	w.shows("f=1 |  |")
}

func TestAnOrphanDoesNotOverwriteTheFileThatItOnceMade(t *testing.T) {
	w := newWorld(t)
	w.run(2, "")
	base, b := w.all[2].index, w.all[2].leave(2).run("put f 1")
	b.send(len(b.ops))
	made := w.all[2].index
	w.move("two/f", "f")
	w.run(1, "edit f 2")
	lost := w.failOver(2, base, 1)
	w.move("f", "two/g")
	w.all[2].adopt(lost[:made-base])
	w.shows("| g=2 g@B=1! |")
}

func TestAStaleCopyThatMovesOnIsRenumbered(t *testing.T) {
	for _, test := range []struct {
		first, stale []string
		want         string
	}{
		{[]string{"f", "two/f"}, []string{"f", "two/three/g"}, "| f=1 | g=1"},
		{[]string{"f", "two/three/g", "two/f"}, []string{"f", "two/three/g"}, "| f=1 | g=1"},
		{[]string{"f", "two/f"}, []string{"f", "two/three/g", "g"}, "g=1 | f=1 |"},
	} {
		w := newWorld(t)
		w.run(1, "put f 1")
		base := w.all[1].index
		walk := func(paths []string) (last Transfer) {
			for i := range paths[1:] {
				last = w.move(paths[i], paths[i+1])
			}
			return last
		}
		walk(test.first)
		w.failOver(1, base, 1)
		tr := walk(test.stale)
		for range 2 {
			if err := w.Repairs(1, func(in ident.Container, repair Change) error {
				return errors.Join(w.all[in].do(5, repair), w.all[in].do(6, repair))
			}); err != nil {
				t.Fatal(err)
			}
		}
		w.shows(test.want)
		w.checkEachFileIsInOnePlace([]Transfer{tr})
		if at, err := w.Locate(tr.To.Ino); err != nil || at.Links != 1 {
			t.Errorf("%v: found %+v, %v", test, at, err)
		}
	}
}

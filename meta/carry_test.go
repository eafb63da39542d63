package meta

import (
	"errors"
	"testing"
)

func (e *edge) batch(more bool) Command {
	cmd := Command{Origin: e.node, More: more}
	for _, p := range e.pool {
		if p.origin == e.node {
			cmd.Ops = append(cmd.Ops, p.Op)
		}
	}
	return cmd
}

// touch makes a file without the checks of issue, which take a walk of the tree.
func (e *edge) touch(dir Ino, name string) {
	op := (&container{Tree: e.Tree}).op(e.node, &Create{Dir: dir, Name: name, Mode: TypeRegular})
	op, trial, err := Issue(e.view, e.node, op)
	if err != nil {
		e.c.t.Fatalf("%s: %v", name, err)
	}
	trial.Writes.CopyTo(e.view)
	e.pool = append(e.pool, pooled{e.node, op})
}

func (c *container) wantHoldup(want error, p pooled) {
	c.t.Helper()
	if err := c.Holdup(p.origin, p.Op); !errors.Is(err, want) {
		c.t.Fatalf("the holdup is %v, and not %v", err, want)
	}
}

func TestAnOpWaitsForThoseThatItBuildsOn(t *testing.T) {
	c, a, b := apart(t, "")
	b.meet(a.do("mkdir d")).do("put d/f 1")
	c.wantHoldup(ErrNotDue, b.pool[1])
	early := b.batch(false)
	early.Skips = true // there has been no failover
	c.commit(early.Encode())
	shows(t, c.Tree, "")
	c.commit(a.batch(false).Encode())
	c.commit(b.batch(false).Encode())
	shows(t, c.Tree, "d/ d/f=1")
	if _, err := Lay(c.store, 2, b.pool[1].Op); !errors.Is(err, ErrNotDue) {
		t.Errorf("an op was laid twice: %v", err)
	}
}

func TestOutcomesLastUntilTheirOriginHasSeenThem(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	a.do("edit f 2").drain()
	b.do("edit f 3").drain().do("put g 4")
	carried := b.batch(false)
	carried.Seen = 1
	if c.commit(carried.Encode()); must(c.Outcome(OpID{2, 1})).Copy == 0 {
		t.Error("the outcome has gone too early")
	}
	if b.catchUp().do("rm g").drain(); c.dump(outcomes) != "" {
		t.Error("the outcome has stayed")
	}
}

func TestEventualOpsOutliveAFailover(t *testing.T) {
	for _, orphans := range []bool{true, false} {
		w := newWorld(t)
		a, b := w.all[3].edge(1), w.all[3].edge(2)
		base := w.all[3].index
		b.meet(a.do("mkdir d; put d/f 1")).do("edit d/f 2; put d/g 3")
		a.drain()
		b.deliver(2, 1)
		b.catchUp()
		lost := w.failOver(3, base, 1)
		c := w.all[3]
		c.wantHoldup(ErrNotDue, b.pool[0])
		b.c = c
		shows(t, b.catchUp().Tree, "g=3")
		rest := b.do("edit g 4").batch(false)
		want := "d/ d/f=2 d/g=4"
		if orphans {
			c.adopt(lost)
		} else {
			rest.Skips, want = true, "g=4"
		}
		c.commit(rest.Encode())
		c.check()
		shows(t, c.Tree, want)
		if _, has := must(c.Sessions())[2]; has {
			t.Error("the origin has been given a session")
		}
	}
}

func TestASealedContainerLeavesOpsToBeRescued(t *testing.T) {
	w := newWorld(t)
	w.run(3, "mkdir d; put d/f 1")
	c := w.all[3]
	b := c.edge(2).do("edit d/f 2; put g 3")
	w.run(3, "rm d/f; rm d")
	c.want(nil, 1, &Seal{})
	c.wantHoldup(ErrSealed, b.pool[0])
	if c.commit(b.batch(false).Encode()); must(c.Origin(2)).Seq != 0 {
		t.Error("an op was used up")
	}
	shows(t, b.catchUp().Tree, "d/ d/f=2 g=3")
	if err := b.command("put", "g", "4"); !errors.Is(err, ErrNotFound) {
		t.Errorf("a new write got %v", err)
	}
}

func TestAViewGoesOnBesideATransfer(t *testing.T) {
	for departs, want := range map[bool]string{true: "| f=1 f@B=3! |", false: "f=1 | f=3 |"} {
		w := newWorld(t)
		w.run(1, "put f 1")
		w.run(2, "put f 2")
		tr, c := w.prepare("f", "two/f"), w.all[2]
		b := c.edge(2)
		old := must(b.List(TopOf(2), 0, 10))[1]
		n := must(b.Inode(old.Ino))
		if err := b.try(&Write{Ino: n.Ino, Base: n.Version, Recipe: hole(3)}); err != nil {
			t.Fatal(err)
		}
		shows(t, b.rebuild().Tree, "f=3 three/>")
		shows(t, c.edge(3).do("mkdir d; mv f d/f").rebuild().Tree, "d/ d/f=2 three/>")
		c.wantHoldup(ErrInDoubt, b.pool[0])
		if departs {
			w.all[1].want(nil, 1, tr.Depart())
			verdict := func(tr Transfer) Notice { return must(w.all[1].Verdict(tr)) }
			shows(t, Tree{must(Presume(c.store, verdict))}, "f=1 three/>")
		}
		w.resolve(tr)
		b.drain()
		w.shows(want)
	}
}

func TestEditsOfAFileThatHasLeftAreOneCopy(t *testing.T) {
	w := newWorld(t)
	w.run(2, "put f 1")
	b := w.all[2].edge(2).do("edit f 2; edit f 3; save f 4")
	w.move("two/f", "f")
	b.catchUp().drain()
	w.shows("f=1 | f=4 |")
}

func TestALockForksAtTheCommitAlone(t *testing.T) {
	c, _, b := apart(t, "put f 1")
	c.beat(1)
	c.want(nil, 1, &SetLock{Ino: must(c.Resolve("f")).Ino, Lock: Lock{Right: WriteRight, End: LockEnd}})
	shows(t, b.catchUp().do("edit f 2; edit f 3").Tree, "f=3")
	c.commit(b.batch(false).Encode())
	shows(t, c.Tree, "f=1 f@B=3!")
}

func TestAStrongOutboxBecomesEventual(t *testing.T) {
	c, a, _ := apart(t, "put f 1")
	strong := c.leave(2).run("edit f 3; save g 4")
	f := must(c.Resolve("f"))
	waiting := []Change{&SetLock{Ino: f.Ino, Lock: Lock{Right: WriteRight}}, &Rename{FromDir: Root, FromName: "g", ToDir: Root, ToName: "h"}}
	for _, change := range waiting {
		strong.ops = append(strong.ops, Op{Seq: strong.ops[len(strong.ops)-1].Seq + 1, Change: change})
	}
	b := c.edge(2)
	for _, op := range strong.ops {
		b.pool = append(b.pool, pooled{2, op.Eventually("B", b.forte())})
	}
	shows(t, b.rebuild().do("edit f 5").Tree, "f=5 h=4")
	a.do("edit f 2").drain()
	strong.send(1) // it was on its way
	b.drain()
	if shows(t, c.Tree, "f=2 f@B=5! h=4"); c.dump(locks) != "" {
		t.Error("a lock was taken")
	}
}

func TestASaveOverAFileThatAFailoverLost(t *testing.T) {
	w := newWorld(t)
	base := w.all[3].index
	w.run(3, "put f 1")
	b := w.all[3].edge(2).do("save f 2")
	w.failOver(3, base, 1)
	w.all[3].commit(b.batch(false).Encode())
	shows(t, w.all[3].Tree, "f=2")
}

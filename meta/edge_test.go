package meta

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// edge is a node with an eventual mount: a replica, a pool and a view of both.
type edge struct {
	away
	replica *container
	pool    []pooled // in the order of the view
	clock   Clock
	told    map[ident.Node]uint64 // by the After of its ops
	skew    time.Duration
	seq     uint64
	open    Inode // as it was when a draft began
}

type pooled struct {
	origin ident.Node
	Op
}

func (p pooled) compare(o pooled) int {
	return bytes.Compare(p.OrderKey(p.origin), o.OrderKey(o.origin))
}

func (c *container) edge(node ident.Node) *edge {
	e := &edge{away: away{c: c, node: node}, replica: &container{t: c.t, store: kv.NewOverlay(nil)}, told: map[ident.Node]uint64{}}
	e.replica.Tree, e.try = Tree{e.replica.store}, e.issue
	return e.catchUp()
}

func (e *edge) forte() Forte { return must(e.replica.Forte(e.replica.index)) }

// catchUp takes the committed state, as a snapshot.
func (e *edge) catchUp() *edge {
	e.replica.store = kv.NewOverlay(nil)
	e.c.store.CopyTo(e.replica.store)
	e.replica.Tree, e.replica.index = Tree{e.replica.store}, e.c.index
	e.clock.Observe(must(e.replica.Stamp()))
	e.pool = slices.DeleteFunc(e.pool, func(p pooled) bool { return !must(e.replica.Origin(p.origin)).Awaits(p.Seq) })
	return e.rebuild()
}

func (e *edge) rebuild() *edge {
	e.view = kv.NewOverlay(e.replica.store)
	e.Tree = Tree{e.view}
	for _, p := range e.pool {
		trial := must(Lay(e.view, p.origin, p.Op))
		if trial.Outcome.Upset || trial.Outcome.Refusal != 0 && e.forte().Generation == 0 {
			e.c.t.Fatalf("a view refuses %T%+v: %+v", p.Change, p.Change, trial.Outcome)
		}
		trial.Writes.CopyTo(e.view)
	}
	return e
}

// hear takes in the first so many of another's ops, as far as it has what they build on.
func (e *edge) hear(from *edge, count int) *edge {
	for _, p := range from.pool[:min(count, len(from.pool))] {
		has := func(id OpID) bool {
			return id.Seq <= must(e.replica.Origin(id.Origin)).Seq ||
				slices.ContainsFunc(e.pool, func(q pooled) bool { return id == OpID{q.origin, q.Seq} })
		}
		if p.Forte.Compare(e.forte()) > 0 || !has(OpID{p.origin, p.Seq - 1}) || slices.ContainsFunc(p.After, func(id OpID) bool { return !has(id) }) {
			break
		}
		if i, _ := slices.BinarySearchFunc(e.pool, p, pooled.compare); !has(OpID{p.origin, p.Seq}) {
			e.pool = slices.Insert(e.pool, i, p)
			e.clock.Observe(p.Stamp)
		}
	}
	return e.rebuild()
}

func (e *edge) meet(other *edge) *edge { return e.hear(other, len(other.pool)) }

func (e *edge) do(script string) *edge {
	e.run(script)
	return e
}

// issue also checks that the view becomes what POSIX would make of it.
func (e *edge) issue(change Change) error {
	op := (&container{Tree: e.Tree}).op(e.node, change)
	op.Seq = max(op.Seq, e.seq+1)
	if create, ok := change.(*Create); ok {
		first, _ := InoRangeIn(must(e.Info()).Container, e.node)
		create.Ino = max(create.Ino, first+Ino(op.Seq)) // a failover may have taken the count back
	}
	op.Time, op.Stamp = epoch.Add(e.skew+time.Duration(op.Seq)*time.Second), e.clock.Next()
	posix, refusal := Try(e.view, Sessions{}, e.node, op)

	last := map[ident.Node]uint64{}
	for _, p := range e.pool {
		if p.origin != e.node && p.Seq > e.told[p.origin] {
			last[p.origin] = p.Seq
		}
	}
	for _, origin := range slices.Sorted(maps.Keys(last)) {
		op.After = append(op.After, OpID{origin, last[origin]})
	}
	op.Name, op.Forte = string(rune('A'+e.node-1)), e.forte()
	op, trial, err := Issue(e.view, e.node, op)
	if err != nil {
		return err
	}
	write, writes := change.(*Write)
	if exact := !writes || write.Base != (OpID{}) && !write.Named && refusal == nil; exact && !errors.Is(refusal, ErrInDoubt) {
		if got, want := (Tree{trial.Writes}).String(), (Tree{posix.Writes}).String(); refusal != nil || got != want {
			e.c.t.Fatalf("%T%+v made %q, and not %q (%v)", change, change, got, want, refusal)
		}
	}
	trial.Writes.CopyTo(e.view)
	maps.Copy(e.told, last)
	e.seq = op.Seq
	e.pool = append(e.pool, pooled{e.node, must(DecodeCommand(Command{Ops: []Op{op}}.Encode())).Ops[0]})
	return nil
}

// shape is all of a state that users can see.
func (t Tree) shape() string {
	var all []byte
	for _, table := range []table{inodes, entries, conflicts, xattrs} {
		_ = t.Scan(table.key(), nil, func(key, value []byte) bool { all = append(append(all, key...), value...); return true })
	}
	return string(all)
}

// carry proposes an op, and reports whether it was applied: as Lay and Holdup foresaw.
func (c *container) carry(p pooled) bool {
	holdup, before := c.Holdup(p.origin, p.Op), must(c.Origin(p.origin))
	var foreseen string
	if holdup == nil {
		trial := must(Lay(c.store, p.origin, p.Op))
		foreseen = Tree{trial.Writes}.shape()
		c.checkNeeds(p, trial)
	}
	c.commit(Command{Origin: p.origin, Ops: []Op{p.Op}}.Encode())
	applied := before.Awaits(p.Seq) && !must(c.Origin(p.origin)).Awaits(p.Seq)
	switch outcome := must(c.Outcome(OpID{p.origin, p.Seq})); {
	case applied != (holdup == nil):
		c.t.Fatalf("%T%+v: applied is %v, and its holdup %v", p.Change, p.Change, applied, holdup)
	case !applied:
	case outcome.Refusal != 0 || outcome.Upset:
		c.t.Fatalf("%T%+v: %+v", p.Change, p.Change, outcome)
	case c.shape() != foreseen:
		c.t.Fatalf("%T%+v did not commit as it was laid", p.Change, p.Change)
	}
	return applied
}

// checkNeeds fails if an op changes an inode without needing all the leases that cover it.
func (c *container) checkNeeds(p pooled, trial Trial) {
	for _, n := range c.files() {
		homes := []Ino{n.Home()}
		if !n.IsDir() {
			homes = must(c.Parents(n.Ino))
		}
		if must(Tree{trial.Writes}.record(n.Ino)) != n && slices.ContainsFunc(homes, func(dir Ino) bool { return !slices.Contains(trial.Dirs, dir) }) {
			c.t.Fatalf("%T%+v changes %+v, and needs only %v", p.Change, p.Change, n, trial.Dirs)
		}
	}
}

// deliver proposes the first so many of an origin's ops that the log lacks, until one is held up.
func (e *edge) deliver(origin ident.Node, count int) (applied int) {
	for _, p := range e.pool {
		if p.origin == origin && applied < count && must(e.c.Origin(origin)).Awaits(p.Seq) {
			if !e.c.carry(p) {
				break
			}
			applied++
		}
	}
	return applied
}

// drain commits the whole pool, with the ops of earlier origins as soon as they can be.
func (e *edge) drain(origins ...ident.Node) *edge {
	for slices.ContainsFunc(origins, func(origin ident.Node) bool { return e.deliver(origin, 1) > 0 }) {
	}
	for _, p := range e.pool {
		if must(e.c.Origin(p.origin)).Awaits(p.Seq) && !e.c.carry(p) {
			e.c.t.Fatalf("%T%+v is held up", p.Change, p.Change)
		}
	}
	e.c.check()
	return e
}

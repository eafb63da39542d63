package meta

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// passed is a witness who has seen just that much time pass since the last date.
type passed time.Duration

func (p passed) Since(uint64) time.Duration { return time.Duration(p) }
func (passed) Aged(time.Duration) uint64    { return 0 }

// expirer takes a container through the steps of expiry, as a node does.
type expirer struct {
	*container
	send    func(Notice)
	members []ident.Node
}

func (c *container) expirer(members ...ident.Node) expirer { return expirer{c, c.notify, members} }

func (e expirer) chore(task Task) {
	e.t.Helper()
	chore := &Chore{Generation: must(e.Info()).Generation, Nonce: rand.Uint64(), Task: task}
	if e.send(chore); !must(chore.Done(e.Tree)) {
		e.t.Fatalf("%T%+v was not done", task, task)
	}
}

func (e expirer) tick(r Retention, after time.Duration) { e.chore(must(e.Tick(r, passed(after)))) }

func (e expirer) report(node ident.Node, index uint64, kept ...Kept) {
	e.send(&Foothold{Node: node, Forte: must(e.Forte(index)), Kept: kept, Answers: must(e.Register()).Called})
}

// sift takes a census and removes all that it may.
func (e expirer) sift(r Retention) {
	sieve := must(e.Sieve(r, passed(0), e.index))
	e.chore(sieve.Census(Census{Since: e.index, Members: e.members, LastNode: slices.Max(e.members)}))
	for !sieve.Done() {
		if page := must(sieve.Next(e.Tree)); page != nil {
			e.chore(page)
		}
	}
}

// expire is a run in which every member answers that it needs nothing of the past.
func (e expirer) expire(r Retention) {
	e.chore(&RollCall{})
	for _, node := range e.members {
		e.report(node, e.index)
	}
	e.sift(r)
}

// age makes all that has happened too old even for the history.
func (e expirer) age() {
	e.tick(Retention{}, 0)
	e.tick(Retention{}, minHistorySpan)
}

func (c *container) expireAll() {
	e := c.expirer(1)
	for node := range must(c.Sessions()) {
		e.members = append(e.members, node)
	}
	e.members = slices.DeleteFunc(e.members, func(node ident.Node) bool { return node == nobody })
	slices.Sort(e.members)
	e.age()
	e.expire(Retention{})
}

// checkRemains fails if a record leads to one that has expired, or outlives its inode.
func (c *container) checkRemains() {
	exists := func(ino Ino) bool { _, err := c.record(ino); return ino == 0 || err == nil }
	_ = c.Scan(inodes.key(), nil, func(key, _ []byte) bool {
		n := must(c.record(Ino(keyNumber(key, 0))))
		if _, err := c.Version(n.Ino, n.Version); err != nil || !exists(n.Parent) || !exists(n.into) {
			c.t.Fatalf("inode %+v leads nowhere", n)
		}
		return true
	})
	for _, table := range []table{xattrs, twins, passages, locks, conflicts} {
		_ = c.Scan(table.key(), nil, func(key, _ []byte) bool {
			if !exists(Ino(keyNumber(key, 0))) {
				c.t.Fatalf("record %x has outlived its inode", key)
			}
			return true
		})
	}
	for _, k := range must(c.Conflicts(1000, func(Conflict) bool { return true })) {
		must(c.Path(k.Wanted.Dir, k.Wanted.Name))
	}
}

// collect has the mounts that can say what they need do so, perhaps after some have
// caught up, and expires the rest. It takes no index, so that histories can be compared.
func (f *federation) collect(r *rand.Rand, calm bool) {
	if calm {
		f.late.send(len(f.late.ops))
		f.leave()
		for _, e := range f.edges {
			if r.IntN(8) > 0 {
				e.drain().catchUp()
				f.note("%c commits all, and catches up: %v", 'A'+e.node-1, e.Tree)
			}
		}
	}
	if f.note("expiry"); !f.expires {
		return
	}
	x := f.c.expirer(strongNode, lateNode)
	x.send = func(n Notice) { must(Apply(f.c.store, f.c.index, must(DecodeCommand(Command{Notice: n}.Encode())))) }
	x.age()
	x.chore(&RollCall{})
	x.report(strongNode, f.c.index)
	x.report(lateNode, f.lateSince)
	for _, e := range f.edges {
		if x.members = append(x.members, e.node); slices.ContainsFunc(e.pool, func(p pooled) bool { return p.origin == e.node }) {
			continue
		}
		var kept []Kept
		for _, ino := range []Ino{e.open.Ino, must(e.replica.Bearer(e.open.Ino, e.open.Version))} {
			if k := (Kept{ino, e.open.Version}); must(e.replica.Outlived(k, hole(e.open.Size))) {
				kept = append(kept, k)
			}
		}
		x.report(e.node, e.replica.index, kept...)
	}
	x.sift(Retention{})
	f.c.check()
}

package hc

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/kv"
)

// account is what a world has seen of one container.
type account struct {
	orders    map[uint64]string // the ledger's hash at each index, from whoever got there first
	committed uint64            // the highest index that any node has seen committed
	acked     []string
}

func (w *world) accountOf(id GroupID) *account {
	if w.accounts[id] == nil {
		w.accounts[id] = &account{orders: map[uint64]string{}}
	}
	return w.accounts[id]
}

// user writes and reads one container on one node, and checks what it sees.
type user struct {
	node   *simNode
	id     GroupID
	ledger *ledger

	observed  uint64 // the ledger's index when it was last checked
	proposals []proposal
	waits     []wait
}

type proposal struct {
	command  string
	sentAt   int
	rerouted <-chan struct{}
}

// wait is a barrier, and the least index that it must cover.
type wait struct{ round, index uint64 }

// in returns the node's user of a container, or nil.
func (n *simNode) in(id GroupID) *user {
	if i := slices.IndexFunc(n.users, func(u *user) bool { return u.id == id }); i >= 0 {
		return n.users[i]
	}
	return nil
}

func (u *user) group() *Group { return u.node.host.Group(u.id) }

func (u *user) busy() bool {
	return len(u.proposals)+len(u.waits) > 0 || u.ledger.index < u.node.world.accountOf(u.id).committed
}

// write proposes a new command, until this node sees it applied.
func (u *user) write() string {
	p := proposal{command: fmt.Sprintf("%016x", u.node.world.rng.Uint64())}
	u.send(&p)
	u.proposals = append(u.proposals, p)
	return p.command
}

func (u *user) send(p *proposal) {
	p.sentAt, p.rerouted = u.node.world.now, u.group().LeaderChanged()
	u.group().Propose([]byte(p.command))
}

// commit writes commands one after another.
func (u *user) commit(commands int) {
	w := u.node.world
	w.t.Helper()
	for range commands {
		u.write()
		w.until("a command is committed", func() bool { return len(u.proposals) == 0 })
	}
}

func (u *user) read() {
	u.waits = append(u.waits, wait{round: u.group().startBarrier(), index: u.node.world.accountOf(u.id).committed})
}

// Apply and Advance make a user its ledger's Machine, so that it sees every index.
func (u *user) Apply(tx kv.Store, index uint64, command []byte) error {
	w := u.node.world
	applyErr := u.ledger.Apply(tx, index, command)
	order, _, err := tx.Get([]byte("order"))
	orders := w.accountOf(u.id).orders
	if first, seen := orders[index]; seen && first != string(order) && !w.misled {
		w.violation("node %d has its own history of container %d at index %d", u.node.ID, u.id, index)
	}
	orders[index] = string(order)
	return cmp.Or(applyErr, err)
}

func (u *user) Failover(tx kv.Store, index, generation, epoch uint64) error {
	return u.ledger.Failover(tx, index, generation, epoch)
}

func (u *user) Advance(state kv.Snapshot, index uint64, restored bool) error {
	return u.ledger.Advance(state, index, restored)
}

func (u *user) observe(g *Group) {
	n, w := u.node, u.node.world
	a := w.accountOf(u.id)
	a.committed = max(a.committed, g.vote.commit)

	advanced := u.ledger.index != u.observed
	u.observed = u.ledger.index

	u.waits = slices.DeleteFunc(u.waits, func(b wait) bool {
		if g.reads.covered < b.round {
			return false
		}
		if w.barriers++; u.ledger.index < b.index {
			w.violation("node %d passed a barrier of container %d at index %d, but %d was committed before it", n.ID, u.id, u.ledger.index, b.index)
		}
		return true
	})

	var waiting []proposal
	for _, p := range u.proposals {
		if advanced && u.ledger.has(w.t, p.command) {
			a.acked = append(a.acked, p.command)
			continue
		}
		if closed(p.rerouted) || !w.frozen && w.now-p.sentAt > 2*electionTicks*w.tickSteps {
			u.send(&p)
		}
		waiting = append(waiting, p)
	}
	u.proposals = waiting
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

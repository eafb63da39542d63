package hc

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/kv"
)

// A place is an index together with its branch, and orders by branch first.
const placeBits = 32

func place(branch, index uint64) uint64 { return branch<<placeBits | index }

// account is what a world has seen of one container.
type account struct {
	orders    map[uint64]string // the ledger's hash at each place, from whoever got there first
	committed uint64            // the highest place that any node has seen committed
	acked     []string

	ends     map[uint64]uint64 // by branch: the highest index seen committed
	ackedIn  []uint64          // the branch of each of acked
	stable   uint64            // the last failover that was seen to have become stable
	missing  bool              // an epoch has owned up to a possible loss
	orphaned int
}

func (w *world) accountOf(id GroupID) *account {
	if w.accounts[id] == nil {
		w.accounts[id] = &account{orders: map[uint64]string{}, ends: map[uint64]uint64{}}
	}
	return w.accounts[id]
}

// user writes and reads one container on one node, and checks what it sees.
type user struct {
	node   *simNode
	id     GroupID
	ledger *ledger

	branch    uint64 // the ledger's
	adopting  uint64 // the last of the orphans that are among proposals
	observed  uint64 // the ledger's place when it was last checked
	proposals []proposal
	waits     []barrierWait
}

type proposal struct {
	command  string
	orphan   bool
	sentAt   int
	rerouted <-chan struct{}
}

// barrierWait is a barrier, the least place that it must cover, and commands that it
// must find if it ends in that branch.
type barrierWait struct {
	round, index uint64
	commands     []string
}

// in returns the node's user of a container, or nil.
func (n *simNode) in(id GroupID) *user {
	if i := slices.IndexFunc(n.users, func(u *user) bool { return u.id == id }); i >= 0 {
		return n.users[i]
	}
	return nil
}

func (u *user) group() *Group { return u.node.host.Group(u.id) }

func (u *user) busy() bool {
	return len(u.proposals)+len(u.waits) > 0 || u.place() < u.node.world.accountOf(u.id).committed || !u.group().orphans.empty()
}

func (u *user) place() uint64 { return place(u.branch, u.ledger.index) }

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
	u.waits = append(u.waits, barrierWait{round: u.group().startBarrier(), index: u.node.world.accountOf(u.id).committed})
}

// Apply and Advance make a user its ledger's Machine, so that it sees every index.
func (u *user) Apply(tx kv.Store, index uint64, command []byte) error {
	w := u.node.world
	applyErr := u.ledger.Apply(tx, index, command)
	order, _, err := tx.Get([]byte("order"))
	orders, at := w.accountOf(u.id).orders, place(u.branch, index)
	if first, seen := orders[at]; seen && first != string(order) && !w.misled {
		w.violation("node %d has its own history of container %d at index %d", u.node.ID, u.id, index)
	}
	orders[at] = string(order)
	return cmp.Or(applyErr, err)
}

func (u *user) Failover(tx kv.Store, index, generation, epoch uint64) error {
	u.branch = generation
	tx.Put([]byte("branch"), binary.AppendUvarint(nil, generation))
	return u.Apply(tx, index, fmt.Append(nil, "failover ", generation, epoch))
}

func (u *user) Advance(state kv.Snapshot, index uint64, restored bool) error {
	branch, _, err := state.Get([]byte("branch"))
	u.branch, _ = binary.Uvarint(branch)
	return cmp.Or(err, u.ledger.Advance(state, index, restored))
}

func (u *user) observe(g *Group) {
	n, w := u.node, u.node.world
	a := w.accountOf(u.id)
	u.observeFailover(g)
	a.committed = max(a.committed, place(g.applied.lineage.branch(), g.vote.commit))

	advanced := u.place() != u.observed
	u.observed = u.place()

	u.waits = slices.DeleteFunc(u.waits, func(b barrierWait) bool {
		if g.reads.covered < b.round {
			return false
		}
		// Only an obligation keeps a side that is cut off from answering.
		branch := b.index >> placeBits
		if w.barriers++; u.place() < b.index && (u.branch == branch || g.spec.Armed) {
			w.violation("node %d passed a barrier of container %d at %#x, but %#x was committed before it", n.ID, u.id, u.place(), b.index)
		}
		for _, command := range b.commands {
			if u.branch == branch && !u.ledger.has(w.t, command) {
				w.violation("container %d is stable in generation %d without %q", u.id, branch, command)
			}
		}
		return true
	})

	var waiting []proposal
	for _, p := range u.proposals {
		if advanced && u.ledger.has(w.t, p.command) {
			a.acked, a.ackedIn = append(a.acked, p.command), append(a.ackedIn, u.branch)
			continue
		}
		if closed(p.rerouted) || !w.frozen && w.now-p.sentAt > 2*electionTicks*w.tickSteps {
			u.send(&p)
		}
		waiting = append(waiting, p)
	}
	u.proposals = waiting
	u.adoptOrphans(g)
}

// observeFailover checks that obligations are kept, and that a container lacks
// nothing by the time that it is called stable.
func (u *user) observeFailover(g *Group) {
	w, f := u.node.world, g.spec.Failover
	a, branch := w.accountOf(u.id), g.applied.lineage.branch()
	if g.vote.commit > a.ends[branch] {
		if a.ends[branch] = g.vote.commit; g.spec.Armed && branch < a.committed>>placeBits && g.vote.term != firstTerm(branch) {
			w.violation("node %d committed in branch %d of container %d after its successor had begun", u.node.ID, branch, u.id)
		}
	}
	a.missing = a.missing || f.Missing
	if f.Generation > a.stable && !g.spec.Unstable() && !a.missing && a.committed>>placeBits == f.Generation {
		a.stable = f.Generation
		u.read()
		for i, in := range a.ackedIn {
			if b := &u.waits[len(u.waits)-1]; in <= f.Generation {
				b.commands = append(b.commands, a.acked[i])
			}
		}
	}
}

// adoptOrphans proposes orphans again, a few at a time, and drops them once they are committed.
func (u *user) adoptOrphans(g *Group) {
	w := u.node.world
	if g.orphans.empty() || w.keepOrphans || slices.ContainsFunc(u.proposals, func(p proposal) bool { return p.orphan }) {
		return
	}
	check(w.t, g.DropOrphans(u.adopting))
	commands, through, err := g.Orphans(256)
	check(w.t, err)
	u.adopting = through
	for _, command := range commands {
		p := proposal{command: string(command), orphan: true}
		u.send(&p)
		u.proposals = append(u.proposals, p)
		w.accountOf(u.id).orphaned++
	}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

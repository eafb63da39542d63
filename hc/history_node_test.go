package hc

import (
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

const resendSteps = electionTicks * stepsPerTick

// metaPrefix keeps meta's keys apart from the ledger's.
var metaPrefix = []byte("meta/")

// fsMachine runs meta beside a user's ledger and in the same state, so that the
// world's own checks cover both.
type fsMachine struct {
	*user
	run *fsRun
}

func (m fsMachine) Apply(tx kv.Store, index uint64, command []byte) error {
	// As on a real node, a malformed command does nothing. The ledger's genesis is one.
	if cmd, malformed := meta.DecodeCommand(command); malformed == nil {
		store := struct {
			kv.Reader
			kv.Writer
		}{kv.Prefixed(tx, metaPrefix), kv.PrefixedWriter(tx, metaPrefix)}
		if _, err := meta.Apply(store, index, cmd); err != nil {
			return err
		}
	}
	return m.user.Apply(tx, index, command)
}

func (m fsMachine) Advance(state kv.Snapshot, index uint64, restored bool) error {
	m.run.counts["snapshots"] += one(restored)
	if err := m.user.Advance(state, index, restored); err != nil {
		m.run.violation("node %d, container %d: %v", m.node.ID, m.id, err)
	}
	return nil
}

// fsNode is a node with outboxes, which outlive a crash as they do on a real disk.
type fsNode struct {
	*simNode
	run      *fsRun
	outboxes [fsContainers + 1]outbox
	slowed   *Group // its machine gets no turn, while its log goes on
}

type outbox struct {
	seq      uint64 // of the last op
	inodes   meta.Ino
	waiting  []*queuedOp
	sentAt   int
	rerouted <-chan struct{}
}

// queuedOp is an op in an outbox, and then its outcome.
type queuedOp struct {
	meta.Op
	applied bool
	err     error
}

// mount puts meta into the machines of a host that has not yet taken a step.
func (n *fsNode) mount() {
	n.slowed = nil
	n.host.machine = func(id GroupID) Machine {
		n.addUser(id)
		return fsMachine{n.in(id), n.run}
	}
	for _, u := range n.users {
		u.group().machine = fsMachine{u, n.run}
	}
}

func (n *fsNode) restart() {
	n.start()
	n.mount()
}

// slow holds back the machine of one group, or of none.
func (n *fsNode) slow(g *Group) {
	applies := &n.host.applies
	if n.slowed != nil {
		delete(applies.queued, n.slowed)
		applies.push(n.slowed)
	}
	if n.slowed = nil; g != nil && !applies.queued[g] {
		n.slowed, applies.queued[g] = g, true
	}
}

// tree returns the node's replica of a container. After a crash it may be empty.
func (n *fsNode) tree(id GroupID) (tree meta.Tree, founded bool) {
	u := n.in(id)
	if u == nil || u.ledger.state == nil {
		return tree, false
	}
	tree = meta.Tree{Reader: kv.Prefixed(u.ledger.state, metaPrefix)}
	_, err := tree.Info()
	if !errors.Is(err, meta.ErrNotFound) {
		check(n.world.t, err)
	}
	return tree, err == nil
}

func (n *fsNode) propose(id GroupID, cmd meta.Command) {
	cmd.Origin = n.ID
	n.host.Group(id).Propose(cmd.Encode())
}

func (n *fsNode) nextIno(id GroupID) meta.Ino {
	first, _ := meta.InoRangeIn(id, n.ID)
	n.outboxes[id].inodes++
	return first + n.outboxes[id].inodes
}

// enqueue sends an op at once, behind those that are under way.
func (n *fsNode) enqueue(id GroupID, change meta.Change) *queuedOp {
	o := &n.outboxes[id]
	o.seq++
	op := &queuedOp{Op: meta.Op{Seq: o.seq, Time: time.Unix(int64(n.world.now), 0), Change: change}}
	if o.waiting = append(o.waiting, op); len(o.waiting) == 1 {
		o.sentAt, o.rerouted = n.world.now, n.host.Group(id).LeaderChanged()
	}
	n.ship(id, o.waiting[len(o.waiting)-1:])
	return op
}

func (n *fsNode) ship(id GroupID, ops []*queuedOp) {
	cmd := meta.Command{Seen: n.outboxes[id].waiting[0].Seq - 1}
	for _, op := range ops {
		cmd.Ops = append(cmd.Ops, op.Op)
	}
	n.propose(id, cmd)
}

// tend takes the ops that have been applied out of an outbox, and sends the others again.
func (n *fsNode) tend(id GroupID) {
	w, o := n.world, &n.outboxes[id]
	if len(o.waiting) == 0 {
		return
	}
	tree, founded := n.tree(id)
	if !founded {
		return
	}
	origin, err := tree.Origin(n.ID)
	check(w.t, err)
	o.waiting = slices.DeleteFunc(o.waiting, func(op *queuedOp) bool {
		if op.applied = op.Seq <= origin.Seq; op.applied {
			outcomes, err := tree.Outcomes(n.ID, op.Seq)
			check(w.t, err)
			if refusal := outcomes[op.Seq].Refusal; refusal != 0 {
				op.err = refusal
			}
		}
		return op.applied
	})
	if len(o.waiting) > 0 && (closed(o.rerouted) || w.now-o.sentAt > resendSteps) {
		o.sentAt, o.rerouted = w.now, n.host.Group(id).LeaderChanged()
		n.run.counts["resends"]++
		n.ship(id, o.waiting)
	}
}

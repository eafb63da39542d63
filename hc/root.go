package hc

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// The root machine's keys.
const (
	clusterKey = "cluster"
	tokensKey  = "tokens"
)

// rootMachine is the Machine of the root quorum.
type rootMachine struct{ host *Host }

func (rootMachine) Apply(tx kv.Store, _ uint64, command []byte) error {
	var s cluster
	if err := s.load(tx); err != nil {
		return err
	}
	// A malformed or refused request changes nothing, on every node alike.
	var r request
	if codec.Decode(command, r.fields) == nil {
		if next, changed, _ := s.after(r); changed {
			next.save(tx)
		}
	}
	return nil
}

// Failover is never called: the root forks only in Recover.
func (rootMachine) Failover(kv.Store, uint64, uint64, uint64) error { return errors.ErrUnsupported }

func (m rootMachine) Advance(state kv.Snapshot, _ uint64, _ bool) error {
	defer state.Release()
	var s cluster
	if err := s.load(state); err != nil {
		return err
	}
	h := m.host
	h.mu.Lock()
	if !s.tokens.same(h.cluster.tokens) {
		h.tokensChanged.Raise()
	}
	h.cluster = s
	h.resubmit.Raise()
	h.mu.Unlock()
	return h.adopt(s.epoch)
}

// Invite records an invitation that admits one node until it expires.
func (h *Host) Invite(ctx context.Context, id [32]byte, edge bool, expires, now time.Time) error {
	if h.edge {
		return errEdge
	}
	_, err := h.submit(ctx, request{verb: verbInvite, now: now, invitation: invitation{id: id, edge: edge, expires: expires}})
	return err
}

// CheckInvitation returns the error that Admit would, and changes nothing.
func (h *Host) CheckInvitation(ctx context.Context, id, key [32]byte, name string, now time.Time) error {
	if h.edge {
		return errEdge
	}
	if err := h.root.Barrier(ctx); err != nil {
		return err
	}
	s, _ := h.watchCluster()
	_, _, err := s.after(request{verb: verbAdmit, now: now, invitation: invitation{id: id, key: key}, node: Node{Name: name}})
	return err
}

// Admit uses an invitation up to add n, the holder of key, to the cluster. It
// returns the node with its id and kind filled in, and its Config.Welcome. The
// same key gets the same node again for as long as the invitation is known.
func (h *Host) Admit(ctx context.Context, id, key [32]byte, n Node, now time.Time) (admitted Node, welcome []byte, err error) {
	if h.edge {
		return Node{}, nil, errEdge
	}
	s, err := h.submit(ctx, request{verb: verbAdmit, now: now, invitation: invitation{id: id, key: key}, node: n})
	if err != nil {
		return Node{}, nil, err
	}
	admitted, _ = s.epoch.Node(s.invitations[s.find(id)].node)
	return admitted, codec.Encode(s.epoch.fields), nil
}

// SetAddr records the address at which this node can be reached.
func (h *Host) SetAddr(ctx context.Context, addr string) error {
	_, err := h.submitEach(ctx, func(e Epoch) (request, error) {
		self, _ := e.Node(h.self)
		return request{verb: verbSetAddr, node: Node{ID: h.self, Addr: addr}, oldAddr: self.Addr}, nil
	})
	return err
}

// SetEventual records Node.Eventual of this node, which is no edge.
func (h *Host) SetEventual(ctx context.Context, eventual bool) error {
	if h.edge {
		return errEdge
	}
	_, err := h.submit(ctx, request{verb: verbSetEventual, node: Node{ID: h.self, Eventual: eventual}})
	return err
}

// History returns the latest changes of epoch, oldest first.
func (h *Host) History() []Change {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.cluster.history)
}

// submit proposes r until the committed state refuses it or shows its effect,
// and returns that state.
func (h *Host) submit(ctx context.Context, r request) (cluster, error) {
	return h.submitEach(ctx, func(Epoch) (request, error) { return r, nil })
}

// submitEach is submit for a request that is made afresh from each epoch.
func (h *Host) submitEach(ctx context.Context, ask func(Epoch) (request, error)) (cluster, error) {
	if err := h.root.Barrier(ctx); err != nil {
		return cluster{}, err
	}
	for {
		s, again := h.watchCluster()
		r, err := ask(s.epoch)
		if err != nil {
			return s, err
		}
		r.down = h.unreachable(s.epoch)
		if r.now.IsZero() {
			r.now = time.Now()
		}
		if _, changed, err := s.after(r); !changed {
			return s, err
		}
		h.root.Propose(codec.Encode(r.fields))
		if err := h.await(ctx, again); err != nil {
			return cluster{}, err
		}
	}
}

// revise submits a core node's request, and returns when Epoch shows its effect.
// It keeps the version that it saw first. Otherwise, a request that took effect
// unseen and was then overridden would take effect again.
func (h *Host) revise(ctx context.Context, ask func(Epoch) (request, error)) error {
	if h.edge {
		return errEdge
	}
	var first *request
	s, err := h.submitEach(ctx, func(e Epoch) (request, error) {
		r, err := ask(e)
		first = cmp.Or(first, &r)
		return *first, err
	})
	if err != nil {
		return err
	}
	return h.awaitEpoch(ctx, s.epoch.Number)
}

// awaitEpoch waits until an epoch has been adopted, and so its groups are open.
func (h *Host) awaitEpoch(ctx context.Context, number uint64) error {
	for {
		h.mu.Lock()
		adopted, changed := h.epoch.Number >= number, h.epochChanged.Next()
		h.mu.Unlock()
		if adopted {
			return nil
		}
		if err := h.await(ctx, changed); err != nil {
			return err
		}
	}
}

// unreachable returns the core nodes that seem to be down.
func (h *Host) unreachable(e Epoch) (down []ident.Node) {
	for _, n := range e.Nodes {
		if !n.Edge && n.ID != h.self {
			if _, up := h.network.Distance(n.ID); !up {
				down = append(down, n.ID)
			}
		}
	}
	return down
}

// watchCluster returns the root's state, and a channel that is closed when a
// request is worth trying again.
func (h *Host) watchCluster() (cluster, <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.cluster, h.resubmit.Next()
}

package hc

import (
	"context"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// clusterKey is the root machine's only key.
const clusterKey = "cluster"

// rootMachine is the Machine of the root quorum.
type rootMachine struct{ host *Host }

func (rootMachine) Apply(tx kv.Store, _ uint64, command []byte) error {
	var s cluster
	if _, err := load(tx, []byte(clusterKey), s.fields); err != nil {
		return err
	}
	// A malformed or refused request changes nothing, on every node alike.
	var r request
	if codec.Decode(command, r.fields) == nil {
		if next, changed, _ := s.after(r); changed {
			tx.Put([]byte(clusterKey), codec.Encode(next.fields))
		}
	}
	return nil
}

func (m rootMachine) Advance(state kv.Snapshot, _ uint64, _ bool) error {
	defer state.Release()
	var s cluster
	if _, err := load(state, []byte(clusterKey), s.fields); err != nil {
		return err
	}
	h := m.host
	h.mu.Lock()
	h.cluster = s
	h.resubmit.fire()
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
	_, err := h.submit(ctx, request{verb: verbSetAddr, node: Node{ID: h.self, Addr: addr}})
	return err
}

// submit proposes r until the committed state refuses it or shows its effect,
// and returns that state.
func (h *Host) submit(ctx context.Context, r request) (cluster, error) {
	if err := h.root.Barrier(ctx); err != nil {
		return cluster{}, err
	}
	for {
		s, again := h.watchCluster()
		self, _ := s.epoch.Node(h.self)
		r.oldAddr = self.Addr
		if _, changed, err := s.after(r); !changed {
			return s, err
		}
		h.root.Propose(codec.Encode(r.fields))
		if err := h.await(ctx, again); err != nil {
			return cluster{}, err
		}
	}
}

// watchCluster returns the root's state, and a channel that is closed when a
// request is worth trying again.
func (h *Host) watchCluster() (cluster, <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.cluster, h.resubmit.wait()
}

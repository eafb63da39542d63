package transport

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// refreshTimeout is how long a newcomer's handshake waits for the latest roll.
	refreshTimeout = 2 * time.Second
	// trustFor is how long a newcomer's connection lasts unless the roll comes to
	// list it. It may then shake hands again.
	trustFor = time.Minute
)

// ErrRemoved is what Run returns once the node knows that its cluster has removed it.
var ErrRemoved = errors.New("this node was removed from its cluster: to use this machine again, join with a new token and an empty data directory")

var (
	errRevoked   = errors.New("it was removed from the cluster")
	errWrongKey  = errors.New("its key is not the one that it joined with")
	errWrongRole = errors.New("it joined as an edge, and has a core node's certificate")
	errUnissued  = errors.New("the cluster has admitted no such node")
	errExpired   = errors.New("this node has not heard of it, and its certificate has expired by this machine's clock")
)

// roll knows who belongs to the cluster, and ends the connections of those who
// cease to. Ids are never given twice, so it only moves forward: old news cannot
// bring a node back.
type roll struct {
	mu      sync.Mutex
	highest ident.Node
	listed  map[ident.Node]Peer // the ids up to highest that are not revoked
	open    map[*admitted]bool
}

func (r *roll) update(peers []Peer, highest ident.Node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	present := make(map[ident.Node]bool, len(peers))
	for _, p := range peers {
		if present[p.ID] = true; !r.revokes(p.ID) {
			r.listed[p.ID] = p
		}
	}
	for id := range r.listed {
		if id <= highest && !present[id] {
			delete(r.listed, id)
		}
	}
	r.highest = max(r.highest, highest)
	for conn := range r.open {
		if r.objection(conn.peer) != nil {
			conn.cut()
		}
	}
}

// cut ends some of the connections.
func (r *roll) cut(which func(*admitted) bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for conn := range r.open {
		if which(conn) {
			conn.cut()
		}
	}
}

// revokes needs r.mu held.
func (r *roll) revokes(id ident.Node) bool {
	_, listed := r.listed[id]
	return id <= r.highest && !listed
}

// objection says why a certificate is not to be accepted. It needs r.mu held.
func (r *roll) objection(shown Peer) error {
	switch listed := r.listed[shown.ID]; {
	case r.revokes(shown.ID):
		return fmt.Errorf("node %d: %w", shown.ID, errRevoked)
	case listed.Key == [32]byte{}:
	case listed.Key != shown.Key:
		return fmt.Errorf("node %d: %w", shown.ID, errWrongKey)
	case listed.Edge && !shown.Edge: // a removed core node can still sign
		return fmt.Errorf("node %d: %w", shown.ID, errWrongRole)
	}
	return nil
}

func (r *roll) objects(shown Peer) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.objection(shown)
}

func (r *roll) revoked(id ident.Node) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.revokes(id)
}

// unheardOf reports whether a node would have joined since the roll was made.
func (r *roll) unheardOf(id ident.Node) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, listed := r.listed[id]
	return id > r.highest && !listed
}

func (r *roll) lists(id ident.Node) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, listed := r.listed[id]
	return listed
}

func (r *roll) listsAsCore(shown Peer) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	p, listed := r.listed[shown.ID]
	return listed && !p.Edge && !shown.Edge && r.objection(shown) == nil
}

// enter watches over a connection until it leaves, or refuses it.
func (r *roll) enter(conn *admitted) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.objection(conn.peer); err != nil {
		return err
	}
	// A key that is listed needs no certificate to vouch for it, so neither a long
	// absence nor a wrong clock parts two members.
	if _, listed := r.listed[conn.peer.ID]; !listed && conn.expired() {
		return fmt.Errorf("node %d: %w", conn.peer.ID, errExpired)
	}
	r.open[conn] = true
	return nil
}

func (r *roll) leave(conn *admitted) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.open, conn)
}

// vet decides on a caller that the roll may be too old to list. A removed core
// node still has the authority's key, so a certificate alone is believed only
// when the cluster cannot be asked: a node that slept through a join may have
// nobody but the joiner to ask through.
func (m *Mesh) vet(caller ident.Node) (onTrust bool, err error) {
	if m.config.Refresh == nil || !m.roll.unheardOf(caller) {
		return false, nil
	}
	ctx, cancel := context.WithTimeout(m.life, refreshTimeout)
	defer cancel()
	current := m.config.Refresh(ctx) == nil
	switch {
	case !m.roll.unheardOf(caller):
		return false, nil
	case current:
		return false, fmt.Errorf("node %d: %w", caller, errUnissued)
	}
	return true, nil
}

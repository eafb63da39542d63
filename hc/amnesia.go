package hc

import (
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// errAmnesia ends a node that may have forgotten a vote or an entry which
// others count on. Its next vote could undo a commit.
var errAmnesia = errors.New("this node's consensus data was emptied or replaced by an older copy, so it must not vote: " +
	"remove it with `fluidctl node remove`, and join again with an empty data directory")

// maxDoubts is how many heartbeats in a row must count on entries that this
// node lacks, so that no single bad message can stop it.
const maxDoubts = 10

// Both databases hold a count, which grows at every start and whenever the set
// of groups changes. So a copy of one fits only the other's of the same time.
// The state's count is odd while the two are being raised.
func pairingField(n *uint64) func(*codec.Codec) { return func(c *codec.Codec) { codec.Uint(c, n) } }

// checkPairing returns the last count that both databases reached.
func checkPairing(log, state *kv.DB) (uint64, error) {
	var inLog, inState uint64
	_, logErr := load(log, key(tagPairing), pairingField(&inLog))
	_, stateErr := load(state, key(tagPairing), pairingField(&inState))
	if err := errors.Join(logErr, stateErr); err != nil {
		return 0, err
	}
	if inLog != inState && (inState%2 == 0 || inLog != inState-1 && inLog != inState+1) {
		return 0, fmt.Errorf("the consensus log and state are of different ages: %w", errAmnesia)
	}
	return inState &^ 1, nil
}

// writePaired makes the state durable, then a batch for the log, then one for
// the state, and raises the count on the way.
func (h *Host) writePaired(logs, states *kv.Batch) error {
	var first kv.Batch
	between, next := h.pairing+1, h.pairing+2
	first.Put(key(tagPairing), codec.Encode(pairingField(&between)))
	logs.Put(key(tagPairing), codec.Encode(pairingField(&next)))
	states.Put(key(tagPairing), codec.Encode(pairingField(&next)))
	if err := writeSynced(h.state, &first); err != nil {
		return err
	}
	if err := writeSynced(h.log, logs); err != nil {
		return err
	}
	h.pairing = next
	return writeSynced(h.state, states)
}

// doubt handles a heartbeat that counts on entries which this node lacks. That
// is the only sign of both databases having been set back together. The node
// takes no part in elections until it hears otherwise.
func (g *Group) doubt(leader ident.Node) {
	err := fmt.Errorf("node %d counts on entries of consensus group %d that are missing here: %w", leader, g.id, errAmnesia)
	if g.doubts++; g.doubts >= maxDoubts {
		g.host.stop(err)
	} else {
		g.host.complain(leader, err)
	}
}

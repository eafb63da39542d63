package hc

import "github.com/fluidfs/fluidfs/internal/kv"

// ReadState returns a container's state as it is stored, on a node that is not
// running. It is empty if there is none. The caller releases it.
func ReadState(state *kv.DB, id GroupID) (kv.Snapshot, error) {
	at, err := loadHead(state, id)
	if err != nil {
		return nil, err
	}
	return state.SnapshotOf(dataPrefix(id, at.edition))
}

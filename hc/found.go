package hc

import (
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Found makes a cluster whose only node is first, with the id ident.First.
// Genesis is the top container's first command. Found may be repeated after a
// crash, and does nothing once it has succeeded.
func Found(log, state *kv.DB, first Node, genesis []byte) error {
	first = Node{ID: ident.First, Name: first.Name, Site: first.Site, Addr: first.Addr, Key: first.Key}
	if !first.wellLabelled() {
		return errLabel
	}
	if len(genesis) > MaxGenesisBytes {
		return errGenesis
	}
	if err := prepare(log, state); err != nil {
		return err
	}
	if _, founded, err := state.Get(key(tagHead, uint64(rootQuorum))); founded || err != nil {
		return err
	}

	// Every log starts after index 1, which no node has as an entry. So a node
	// that has nothing always begins with a snapshot, and never replays a
	// history that may be far larger than the state.
	start := head{
		position: position{index: 1, term: 1},
		conf:     &raftpb.ConfState{Voters: []uint64{uint64(first.ID)}},
	}
	var logBatch, stateBatch kv.Batch
	for _, id := range []GroupID{rootQuorum, ident.Top} {
		logBatch.Put(key(tagBase, uint64(id)), codec.Encode(start.position.fields))
		stateBatch.Put(key(tagHead, uint64(id)), codec.Encode(start.fields))
	}
	entry := &raftpb.Entry{Index: new(start.index + 1), Term: new(start.term), Data: genesis}
	logBatch.Put(key(tagEntry, uint64(ident.Top), entry.GetIndex()), encodeEntry(entry))
	committed := vote{term: start.term, commit: entry.GetIndex()}
	logBatch.Put(key(tagVote, uint64(ident.Top)), codec.Encode(committed.fields))

	s := cluster{epoch: Epoch{
		Number:     1,
		Reason:     "founded",
		Nodes:      []Node{first},
		Subquorums: []Subquorum{{ID: 1, Voters: []ident.Node{first.ID}, Placement: Placement{Size: subquorumVoters}}},
		Containers: []Container{{ID: ident.Top, Subquorum: 1, Genesis: genesis, Founders: []ident.Node{first.ID}}},

		LastNode: first.ID, LastSubquorum: 1, LastContainer: ident.Top,
	}}
	s.record(time.Now())
	kv.PrefixedWriter(&stateBatch, dataPrefix(rootQuorum, start.edition)).Put([]byte(clusterKey), codec.Encode(s.fields))

	// The state goes last, since it is what says that all this was done.
	if err := writeSynced(log, &logBatch); err != nil {
		return err
	}
	return writeSynced(state, &stateBatch)
}

func writeSynced(db *kv.DB, b *kv.Batch) error {
	if err := db.Write(b); err != nil {
		return err
	}
	return db.Sync()
}

package hc

import (
	"fmt"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// appendBatchBytes ends a batch of the log database.
const appendBatchBytes = 4 << 20

// appendJob is something that raft wants stored, and what it has to say then.
type appendJob struct {
	group     *Group
	entries   []*raftpb.Entry
	oldLast   uint64 // where the log ends before this job
	vote      vote
	sync      bool // there are entries, or a new term or vote
	responses []*raftpb.Message
}

func (h *Host) queueAppend(job appendJob) {
	// A commit index can be learnt again, so it waits for the next real write.
	// Going with every entry, it is never more than one change of voters behind
	// the log, which is what raft's elections rely on.
	if !job.sync && len(job.responses) == 0 {
		return
	}
	job.group.appending++
	h.appends = append(h.appends, job)
	h.appendBell.Ring()
}

// appendStep stores the waiting jobs of all groups with one write and one sync.
func (h *Host) appendStep() (bool, error) {
	jobs := h.takeAppends()
	if len(jobs) == 0 {
		return false, nil
	}
	if err := h.storeAppends(jobs); err != nil {
		return false, err
	}
	h.finishAppends(jobs)
	return true, nil
}

func (h *Host) takeAppends() []appendJob {
	h.mu.Lock()
	defer h.mu.Unlock()
	n := 0
	for bytes := int64(0); n < len(h.appends) && bytes < appendBatchBytes; n++ {
		bytes += weigh(h.appends[n].entries...)
	}
	jobs := h.appends[:n]
	h.appends = append([]appendJob(nil), h.appends[n:]...)
	return jobs
}

func (h *Host) storeAppends(jobs []appendJob) error {
	b := kv.NewBatch()
	defer b.Recycle()
	for _, job := range jobs {
		if !job.sync {
			continue
		}
		id, last := uint64(job.group.id), job.oldLast
		for _, e := range job.entries {
			last = e.GetIndex()
			b.Put(key(tagEntry, id, last), encodeEntry(e))
		}
		for i := last + 1; i <= job.oldLast; i++ {
			b.Delete(key(tagEntry, id, i))
		}
		b.Put(key(tagVote, id), codec.Encode(job.vote.fields))
	}
	if b.Len() == 0 {
		return nil
	}
	if err := writeSynced(h.log, b); err != nil {
		return fmt.Errorf("write the consensus log: %w", err)
	}
	return nil
}

func (h *Host) finishAppends(jobs []appendJob) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var groups []*Group
	responses := map[*Group][]*raftpb.Message{}
	for _, job := range jobs {
		g := job.group
		for _, e := range job.entries {
			g.log.extend(e)
		}
		if _, seen := responses[g]; !seen {
			groups = append(groups, g)
		}
		responses[g] = append(responses[g], job.responses...)
		g.appending--
	}
	for _, g := range groups {
		g.drive(func() { g.respond(responses[g]) })
		g.ringUpkeep()
	}
}

func (g *Group) respond(responses []*raftpb.Message) {
	for _, m := range responses {
		if m.GetTo() == uint64(g.host.self) {
			g.step(m)
		} else {
			g.sendRaft(m)
		}
	}
}

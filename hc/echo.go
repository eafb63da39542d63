package hc

import (
	"slices"

	"go.etcd.io/raft/v3/raftpb"
)

// answered is how far a follower last told its leader that it has the log.
type answered position

// withoutEchoes spares the leader an answer to the mere news of a commit, which would be
// one of the four messages that an entry takes for each follower. A leader that missed the
// first answer asks again at each heartbeat, and that is answered since it is no news.
func (a *answered) withoutEchoes(responses []*raftpb.Message, commits bool) []*raftpb.Message {
	return slices.DeleteFunc(responses, func(m *raftpb.Message) bool {
		if m.GetType() != raftpb.MsgAppResp || m.GetReject() || m.GetTo() == m.GetFrom() {
			return false
		}
		last := *a
		*a = answered{index: m.GetIndex(), term: m.GetTerm()}
		return commits && *a == last
	})
}

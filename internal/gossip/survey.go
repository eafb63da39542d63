package gossip

import (
	"cmp"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
)

// topic is something that two nodes can agree on: a container's log with its
// pool, which a node has if it follows it, or its blobs, if it holds them.
type topic uint32

func logTopic(id ident.Container) topic  { return topic(id) << 1 }
func blobTopic(id ident.Container) topic { return topic(id)<<1 | 1 }

// mark is the state of a topic at one node.
type mark struct {
	topic  topic
	digest uint64
}

// holding is what a node has of one container, or of the root quorum's log.
type holding struct {
	hc.Progress
	pool   *pool.Pool // nil if none is open
	vector pool.Vector
}

// survey is what a node has at one moment. Making it reads only memory.
type survey struct {
	holdings []holding // in order of container
	marks    []mark    // in order of topic
}

func (s *Service) survey() (survey, error) {
	var v survey
	progress := s.progress()
	for _, p := range progress {
		h := holding{Progress: p, pool: s.config.Pools.Get(p.Group)}
		digest := mix(p.Applied.Generation, p.Applied.Index)
		if h.pool != nil {
			summary, err := h.pool.Summary(nil)
			if err != nil {
				return v, err
			}
			h.vector = summary.Vector
			for origin, seq := range h.vector {
				digest += mix(^uint64(origin), seq)
			}
		}
		v.holdings, v.marks = append(v.holdings, h), append(v.marks, mark{logTopic(p.Group), digest})
		if blobs := s.blobs(p.Group); blobs != nil {
			if digest := blobs.Digest(); digest != 0 {
				v.marks = append(v.marks, mark{blobTopic(p.Group), digest})
			}
		}
	}
	return v, nil
}

// progress returns that of every log, in order of container.
func (s *Service) progress() []hc.Progress {
	progress := s.config.Logs.Progress()
	slices.SortFunc(progress, func(a, b hc.Progress) int { return cmp.Compare(a.Group, b.Group) })
	if s.track(progress) {
		s.stir()
	}
	return progress
}

func (s *Service) blobs(id ident.Container) Blobs {
	if id == hc.RootGroup {
		return nil
	}
	return s.config.Blobs(id)
}

func (v survey) holding(id ident.Container) (holding, bool) {
	i, found := slices.BinarySearchFunc(v.holdings, id, func(h holding, id ident.Container) int { return cmp.Compare(h.Group, id) })
	if !found {
		return holding{}, false
	}
	return v.holdings[i], true
}

func (v survey) connected() bool {
	return !slices.ContainsFunc(v.holdings, func(h holding) bool { return !h.Connected })
}

// find returns the digest of a topic among marks that are in order.
func find(marks []mark, t topic) (digest uint64, found bool) {
	i, found := slices.BinarySearchFunc(marks, t, func(m mark, t topic) int { return cmp.Compare(m.topic, t) })
	if !found {
		return 0, false
	}
	return marks[i].digest, true
}

// shared returns the marks that a peer should have too, less the logs that pages are about.
//
// A node remembers what a peer lacks, and not what it has. So a topic that is
// new at either end is counted there, the digests differ, and both learn anew.
func (s *Service) shared(v survey, with ident.Node, pages []page) []mark {
	lacks := s.lacks(with)
	return slices.DeleteFunc(slices.Clone(v.marks), func(m mark) bool {
		return lacks(m.topic) || slices.ContainsFunc(pages, func(p page) bool { return logTopic(p.container) == m.topic })
	})
}

// lacks returns a test for the topics that a peer is known not to have.
func (s *Service) lacks(id ident.Node) func(topic) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	lacks := s.peer(id).lacks
	return func(t topic) bool {
		_, found := slices.BinarySearch(lacks, t)
		return found
	}
}

// learnIndex notes which of this node's topics a peer has not.
func (s *Service) learnIndex(v survey, from ident.Node, index []mark) {
	var lacks []topic
	for _, m := range v.marks {
		if _, found := find(index, m.topic); !found {
			lacks = append(lacks, m.topic)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.peer(from).lacks = lacks
}

// compare acts on a peer's marks, and returns the containers whose logs or pools differ.
func (s *Service) compare(v survey, with ident.Node, theirs []mark, connected bool) (differing []ident.Container) {
	for _, h := range v.holdings {
		own, _ := find(v.marks, logTopic(h.Group))
		switch digest, found := find(theirs, logTopic(h.Group)); {
		case !found:
		case digest != own:
			differing = append(differing, h.Group)
		default:
			s.peerStands(h, h.Applied, h.vector, connected)
		}
	}
	s.mend(v, with, theirs)
	return differing
}

func sum(marks []mark) (digest uint64) {
	for _, m := range marks {
		digest += mix(uint64(m.topic), m.digest)
	}
	return digest
}

// mix hashes a pair, so that the sum over a set of pairs stands for the set.
// Members trust each other, so it need only withstand chance.
func mix(a, b uint64) uint64 { return scramble(scramble(a) ^ b) }

// scramble is a step of SplitMix64.
func scramble(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

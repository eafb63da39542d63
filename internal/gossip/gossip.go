// Package gossip spreads what the log cannot, or not yet: it is how nodes that
// reach each other come to agree while the core is away.
//
// Each interval a node picks a peer (choice.go, bandit.go) for one bilateral
// round (round.go). The two compare a digest of all that they have in common
// (survey.go), and then trade a page for each container that differs (page.go):
// whoever is behind in the log is told to catch up, and each gets the
// uncommitted ops that it lacks, with their blobs (intake.go). Sets of blobs
// are compared on the side (mend.go). A node's own new ops do not wait for a
// round (push.go).
//
// Nothing here is stored, and no safety rests on it: every message may be lost
// or repeated, and the pool decides what it takes.
package gossip

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/meta"
)

// Config is what a Service works with.
type Config struct {
	Self    ident.Node
	Network Network
	// Members returns the nodes of the cluster, this one too. It is called often.
	Members func() []Member
	Logs    Logs
	Pools   *pool.Set
	// Blobs returns a container's, or nil if it is not open. It is called often.
	Blobs    func(ident.Container) Blobs
	Settings Settings
	Seed     uint64
	Log      *slog.Logger
}

// Member is a node of the cluster.
type Member struct {
	ID   ident.Node
	Site string
	Core bool
	// Eventual says that its mount shows uncommitted ops, so it wants them at once.
	Eventual bool
}

// Logs are the committed logs that a node follows, as an hc.Host has them.
type Logs interface {
	Progress() []hc.Progress
	Ahead(peer ident.Node, id hc.GroupID, applied hc.Position)
}

// Blobs are those of one container, as a replication.Container has them.
type Blobs interface {
	Pack(ops []meta.OpID, maxBytes int) (parcel []byte, err error)
	Carry(ctx context.Context, from ident.Node, ops []meta.OpID, parcel []byte, budgetBytes int64) (n int, err error)
	Digest() uint64
	Reconcile(ctx context.Context, peer ident.Node, theirs uint64) (fetchedBlobs int, err error)
}

// How much may be under way at once. Past a bound, work is left to a later round.
const (
	maxRounds  = 16
	maxAnswers = 64
	maxHauls   = 4
	maxMends   = 4
)

// Service is one node's part in gossip.
type Service struct {
	config Config

	life  context.Context // ends with Run
	end   context.CancelFunc
	tasks sync.WaitGroup

	rounds, answers, hauls, mends slots
	alarm                         chan struct{} // the next round may be due sooner
	callers                       *rate.Limiter // how many rounds this node invites

	mu       sync.Mutex
	settings Settings
	chooser  *chooser
	earnings float64 // the reward per interval, of late, of all its rounds: begun or answered
	quiet    int     // rounds begun since anything moved
	// secondHandAt is when it last lacked a leader that a peer had in reach.
	secondHandAt time.Time
	peers        map[ident.Node]*peer
	standings    map[ident.Container]*standing
}

// peer is what a node remembers of another. Service.mu guards it.
type peer struct {
	// lacks are this node's topics that the peer has not, in order. It is replaced, never changed.
	lacks    []topic
	refusals map[ident.Container]refusal
	pushes   map[ident.Container]push // that wait for the one under way

	inRound, pushing, mending bool
	mendedAt                  time.Time
	backlogs                  atomic.Int32 // talks with it that are trading one

	failures    uint64
	lastSuccess time.Time
	lastError   error
}

// New returns a service that does nothing until Run.
func New(config Config) (*Service, error) {
	if err := config.Settings.Validate(); err != nil {
		return nil, err
	}
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	s := &Service{
		config: config, settings: config.Settings, chooser: newChooser(config.Seed), quiet: longQuiet,
		rounds: make(slots, maxRounds), answers: make(slots, maxAnswers), hauls: make(slots, maxHauls), mends: make(slots, maxMends),
		alarm: make(chan struct{}, 1), callers: rate.NewLimiter(hubRoundsPerSecond, hubRoundsPerSecond),
		peers: map[ident.Node]*peer{}, standings: map[ident.Container]*standing{},
	}
	s.life, s.end = context.WithCancel(context.Background())
	return s, nil
}

// Run gossips until ctx ends. No call to the logs, pools or blobs outlasts it.
func (s *Service) Run(ctx context.Context) {
	s.tasks.Go(s.schedule)
	s.tasks.Go(s.pushNews)
	defer context.AfterFunc(ctx, s.end)()
	s.config.Network.Run(s.life, s.answer)
	s.tasks.Wait()
}

// Settings returns those in force.
func (s *Service) Settings() Settings {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.settings
}

// Tune changes the settings. What has been learnt of peers stays.
func (s *Service) Tune(settings Settings) error {
	if err := settings.Validate(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.settings = settings
	s.ring()
	return nil
}

// peer returns the record of a node, which it makes if need be. The caller holds s.mu.
func (s *Service) peer(id ident.Node) *peer {
	p := s.peers[id]
	if p == nil {
		p = &peer{refusals: map[ident.Container]refusal{}, pushes: map[ident.Container]push{}}
		s.peers[id] = p
	}
	return p
}

// roster is the cluster as it looks from here.
type roster struct {
	self     Member
	members  []Member
	up       []candidate
	coreDown bool // some core node is out of reach
}

func (s *Service) roster() roster {
	r := roster{self: Member{ID: s.config.Self}, members: s.config.Members()}
	r.up = make([]candidate, 0, len(r.members))
	for _, m := range r.members {
		if m.ID == s.config.Self {
			r.self = m
		} else if rtt, up := s.config.Network.Distance(m.ID); up {
			r.up = append(r.up, candidate{m, rtt})
		} else if m.Core {
			r.coreDown = true
		}
	}
	return r
}

// slots is a semaphore that nobody waits for.
type slots chan struct{}

func (s slots) take() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s slots) free() { <-s }

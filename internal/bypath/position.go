package bypath

import (
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Position is a place in a container's log or, with an Origin, a sequence number
// among that origin's ops.
type Position struct {
	Container                 ident.Container
	Origin, Generation, Index uint64
}

// LostError says that a failover cut a demanded position from its log.
type LostError struct{ Position Position }

func (e LostError) Error() string {
	return fmt.Sprintf("a failover of container %d lost changes that this client has seen: forget that position to go on", e.Position.Container)
}

// Unbounded is the age of a replica that was never known to be up to date, and the
// MaxAge that demands nothing.
const Unbounded time.Duration = 1<<63 - 1

// Demand is how fresh the containers on the way to a path must be. Positions of
// other containers are ignored.
type Demand struct {
	Strong  bool
	AtLeast []Position
	MaxAge  time.Duration
}

// Replica is the state of one container that a call used.
type Replica struct {
	Path string // at which the container starts
	// Positions has that of the log, and then one for each origin whose uncommitted
	// ops the state shows.
	Positions []Position
	// Age says that the state has all that had committed this long before the call.
	Age     time.Duration
	Primary bool // this node leads the log
}

// Served describes the state that answered a read.
type Served struct {
	Replicas []Replica // on the way to the path, from the top
	Met      int       // the index of the demand
}

package rpc

import (
	"encoding/base64"
	"time"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

func decodeDemands(list []*api.Consistency) (demands []bypath.Demand, err error) {
	if len(list) > api.MaxConsistencies {
		return nil, invalid("a read may list %d consistencies at most", api.MaxConsistencies)
	}
	for _, c := range list {
		d := bypath.Demand{Strong: c.GetStrong(), MaxAge: bypath.Unbounded}
		if c.MaxAgeMicros != nil && c.GetMaxAgeMicros() < uint64(bypath.Unbounded/time.Microsecond) {
			d.MaxAge = time.Duration(c.GetMaxAgeMicros()) * time.Microsecond
		}
		if d.AtLeast, err = decodePositions(c.GetAtLeast()); err != nil {
			return nil, err
		}
		demands = append(demands, d)
	}
	return demands, nil
}

func decodePositions(list []*api.Position) (positions []bypath.Position, err error) {
	if len(list) > api.MaxPositions {
		return nil, invalid("a demand may have %d positions at most", api.MaxPositions)
	}
	for _, p := range list {
		positions = append(positions, bypath.Position{
			Container: ident.Container(p.GetContainer()), Origin: p.GetOrigin(), Generation: p.GetGeneration(), Index: p.GetIndex(),
		})
	}
	return positions, nil
}

func encodePosition(p bypath.Position) *api.Position {
	return &api.Position{Container: uint64(p.Container), Origin: p.Origin, Generation: p.Generation, Index: p.Index}
}

func encodeReplicas(list []bypath.Replica) []*api.Replica {
	replicas := make([]*api.Replica, len(list))
	for i, r := range list {
		replica := &api.Replica{Path: api.EscapePath(r.Path), Primary: r.Primary}
		if r.Age != bypath.Unbounded { // rounded up, as it is a bound
			replica.AgeMicros = new((uint64(max(r.Age, 0)) + uint64(time.Microsecond-1)) / uint64(time.Microsecond))
		}
		for _, p := range r.Positions {
			replica.Positions = append(replica.Positions, encodePosition(p))
		}
		replicas[i] = replica
	}
	return replicas
}

func encodeServed(s bypath.Served) *api.Served {
	return &api.Served{Replicas: encodeReplicas(s.Replicas), Met: uint32(s.Met)}
}

func encodeInfo(i bypath.Info) *api.Info {
	info := &api.Info{
		Name: api.EscapePath(i.Name), Type: api.Type_TYPE_OTHER, Size: uint64(i.Size), Version: i.Version,
		ModifiedUnixNanos: i.Mtime.UnixNano(), Mode: i.Mode &^ meta.TypeMask, Target: api.EscapePath(i.Target),
	}
	switch i.Mode & meta.TypeMask {
	case meta.TypeRegular:
		info.Type = api.Type_TYPE_FILE
	case meta.TypeDir:
		info.Type = api.Type_TYPE_DIRECTORY
	case meta.TypeSymlink:
		info.Type = api.Type_TYPE_SYMLINK
	}
	return info
}

var changes = [...]api.Change{
	bypath.Created:   api.Change_CHANGE_CREATED,
	bypath.Rewritten: api.Change_CHANGE_WRITTEN,
	bypath.Renamed:   api.Change_CHANGE_RENAMED,
	bypath.Deleted:   api.Change_CHANGE_DELETED,
}

func encodeEvent(e bypath.Event) *api.Event {
	return &api.Event{Change: changes[e.Change], Path: api.EscapePath(e.Path), OldPath: api.EscapePath(e.OldPath)}
}

func encodeCursor(cursor []byte) string { return base64.RawURLEncoding.EncodeToString(cursor) }

func decodeCursor(text string) ([]byte, error) {
	if text == "" {
		return nil, nil
	}
	cursor, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(cursor) == 0 {
		return nil, bypath.ErrBadCursor
	}
	return cursor, nil
}

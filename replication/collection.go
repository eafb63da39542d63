package replication

// Collection returns the number of the latest collection that this node knows of.
// Its receipts carry that.
func (s *Service) Collection() uint64 { return s.collection.Load() }

// Learn tells the service that a collection has begun.
func (s *Service) Learn(number uint64) error {
	for known := s.collection.Load(); known < number && !s.collection.CompareAndSwap(known, number); {
		known = s.collection.Load()
	}
	return nil
}

// collection returns the least number that receipts for the container must carry.
func (c *Container) collection() (uint64, error) {
	return c.s.Collection(), nil
}

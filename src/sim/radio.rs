//! The shared radio channel and mobility model of Royer and Perkins (MobiCom 1999, 5.1): carrier
//! sense with exponential back-off, hidden terminals, no acknowledgements, and random waypoints.

use std::collections::VecDeque;

use rand::{RngExt, SeedableRng};
use serde::Deserialize;

use super::datagram::SimDatagram;
use crate::crypto::{SecureRng, sample_jitter};
use crate::time::{Duration, Instant, millis, seconds};
use crate::units::{Bandwidth, HumanDuration};
use crate::wire::frame::IPV4_UDP_HEADERS_LEN;

/// The number of times that a station finds the channel busy before it drops a frame (the paper's
/// `max_retrans`).
const MAX_TRANSMIT_ATTEMPTS: u32 = 10;
/// The back-off slot time, which is that of 802.11's 1 Mbit/s frequency-hopping radio. The paper
/// specifies neither a slot time nor a queue length.
const BACKOFF_SLOT_TIME: Duration = Duration::from_micros(50);
const MAX_STATION_QUEUE_LEN: usize = 128;
/// The interval at which the stations' positions are recomputed.
const POSITION_UPDATE_INTERVAL: Duration = millis(20);

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RadioFieldConfig {
    /// The side of the square field in metres. `range` is also in metres, and `speed` in metres per
    /// second.
    pub side: f64,
    pub range: f64,
    pub speed: f64,
    pub rate: Bandwidth,
    pub shortest_rest: HumanDuration,
    pub longest_rest: HumanDuration,
}

impl Default for RadioFieldConfig {
    fn default() -> Self {
        let min_pause_duration = HumanDuration(seconds(60));
        let max_waypoint_pause = HumanDuration(seconds(300));
        Self {
            side: 50.0,
            range: 10.0,
            speed: 0.0,
            rate: Bandwidth(1_000_000),
            shortest_rest: min_pause_duration,
            longest_rest: max_waypoint_pause,
        }
    }
}

pub type PositionCoordinates = (f64, f64);

struct RadioStation {
    departure_position: PositionCoordinates,
    waypoint_position: PositionCoordinates,
    movement_starts_at: Instant,
    waypoint_arrival_at: Instant,
    /// The station's own random number generator, so that its movement does not depend on the
    /// traffic.
    rng: SecureRng,
    transmit_queue: VecDeque<SimDatagram>,
    attempt_count: u32,
    /// While the station transmits, this lists each station in range and whether the frame is still
    /// free of collisions at that station. It is `None` while the station is not transmitting.
    receiver_collision_states: Option<Vec<(usize, bool)>>,
    /// The stations whose current transmissions reach this station.
    audible_senders: Vec<usize>,
}

pub struct SimRadio {
    radio_field_config: RadioFieldConfig,
    radio_stations: Vec<RadioStation>,
    station_positions: Vec<PositionCoordinates>,
    positions_valid_until: Instant,
    rng: SecureRng,
}

impl SimRadio {
    /// Creates `station_count` stations at random positions. No station moves before `start_time`.
    pub fn new(
        radio_field_config: RadioFieldConfig,
        station_count: usize,
        start_time: Instant,
        rng: &mut SecureRng,
    ) -> Self {
        let create_station = |_| {
            let mut rng = SecureRng::from_rng(rng);
            let initial_position = (
                rng.random::<f64>() * radio_field_config.side,
                rng.random::<f64>() * radio_field_config.side,
            );
            let transmit_queue = VecDeque::new();
            let audible_senders = Vec::new();
            let mut radio_station = RadioStation {
                departure_position: initial_position,
                waypoint_position: initial_position,
                movement_starts_at: start_time,
                waypoint_arrival_at: start_time,
                rng,
                transmit_queue,
                attempt_count: 0,
                receiver_collision_states: None,
                audible_senders,
            };
            radio_station.choose_next_waypoint(&radio_field_config, start_time);
            radio_station
        };
        let radio_stations = (0..station_count).map(create_station).collect();
        let station_positions = Vec::new();
        let positions_valid_until = Instant::ZERO;
        Self {
            radio_field_config,
            radio_stations,
            station_positions,
            positions_valid_until,
            rng: SecureRng::from_rng(rng),
        }
    }

    pub fn compute_position(&mut self, now: Instant, station_index: usize) -> PositionCoordinates {
        let radio_station = &mut self.radio_stations[station_index];
        while radio_station.waypoint_arrival_at <= now {
            let min_pause_duration = self.radio_field_config.shortest_rest.0;
            let max_waypoint_pause = self.radio_field_config.longest_rest.0;
            let waypoint_pause_duration = min_pause_duration
                + sample_jitter(
                    &mut radio_station.rng,
                    max_waypoint_pause.saturating_sub(min_pause_duration),
                );
            radio_station.choose_next_waypoint(
                &self.radio_field_config,
                radio_station.waypoint_arrival_at + waypoint_pause_duration,
            );
        }
        let travelled_fraction = now
            .duration_since(radio_station.movement_starts_at)
            .as_secs_f64()
            / radio_station
                .waypoint_arrival_at
                .duration_since(radio_station.movement_starts_at)
                .as_secs_f64();
        (
            radio_station.departure_position.0
                + (radio_station.waypoint_position.0 - radio_station.departure_position.0)
                    * travelled_fraction,
            radio_station.departure_position.1
                + (radio_station.waypoint_position.1 - radio_station.departure_position.1)
                    * travelled_fraction,
        )
    }

    pub fn list_stations_in_range(
        &mut self,
        now: Instant,
        center_station_index: usize,
    ) -> Vec<usize> {
        if self
            .positions_valid_until
            .rearm_if_expired(now, POSITION_UPDATE_INTERVAL)
        {
            self.station_positions = (0..self.radio_stations.len())
                .map(|station_index| self.compute_position(now, station_index))
                .collect();
        }
        let (x, y) = self.station_positions[center_station_index];
        let range_squared = self.radio_field_config.range.powi(2);
        let is_in_range = |other_station_index: &usize| {
            let other_position = self.station_positions[*other_station_index];
            *other_station_index != center_station_index
                && (other_position.0 - x).powi(2) + (other_position.1 - y).powi(2) < range_squared
        };
        (0..self.station_positions.len())
            .filter(is_in_range)
            .collect()
    }

    /// Queues `datagram` at the station `station_index`. Returns whether the station was idle, and
    /// so needs a call of [`step_station_transmitter`](Self::advance_station) now.
    pub fn enqueue_datagram(&mut self, station_index: usize, datagram: SimDatagram) -> bool {
        let transmit_queue = &mut self.radio_stations[station_index].transmit_queue;
        if transmit_queue.len() < MAX_STATION_QUEUE_LEN {
            transmit_queue.push_back(datagram);
        }
        transmit_queue.len() == 1
    }

    /// Ends the station's transmission, or tries to begin one. Returns the time of the next call,
    /// and any completed frame with the stations that received it without a collision.
    pub fn step_station_transmitter(
        &mut self,
        now: Instant,
        station_index: usize,
    ) -> (Option<Instant>, Option<(SimDatagram, Vec<usize>)>) {
        if let Some(receiver_states) = self.radio_stations[station_index]
            .receiver_collision_states
            .take()
        {
            for (receiver_index, _) in &receiver_states {
                self.radio_stations[*receiver_index]
                    .audible_senders
                    .retain(|sender_index| *sender_index != station_index);
            }
            let successful_receiver_indices = receiver_states
                .into_iter()
                .filter(|(_, is_intact)| *is_intact)
                .map(|(receiver_index, _)| receiver_index)
                .collect();
            let frame = self.radio_stations[station_index]
                .transmit_queue
                .pop_front()
                .map(|frame| (frame, successful_receiver_indices));
            return (self.schedule_backoff(now, station_index, 0), frame);
        }
        let radio_station = &mut self.radio_stations[station_index];
        if !radio_station.audible_senders.is_empty() {
            let attempt_count = radio_station.attempt_count + 1;
            if attempt_count == MAX_TRANSMIT_ATTEMPTS {
                radio_station.transmit_queue.pop_front();
            }
            return (
                self.schedule_backoff(now, station_index, attempt_count % MAX_TRANSMIT_ATTEMPTS),
                None,
            );
        }
        let frame_bits = radio_station.transmit_queue.front().map_or(0, |frame| {
            (frame.bytes.len() + IPV4_UDP_HEADERS_LEN) as u64 * 8
        });
        let mut station_reception_states = Vec::new();
        for receiver_station_index in self.list_stations_in_range(now, station_index) {
            let overlapping_sender_indices = self.radio_stations[receiver_station_index]
                .audible_senders
                .clone();
            for other_sender_index in &overlapping_sender_indices {
                let overlapping_receiver_states = self.radio_stations[*other_sender_index]
                    .receiver_collision_states
                    .iter_mut()
                    .flatten();
                overlapping_receiver_states
                    .filter(|(other_receiver, _)| *other_receiver == receiver_station_index)
                    .for_each(|(_, is_intact)| *is_intact = false);
            }
            station_reception_states.push((
                receiver_station_index,
                overlapping_sender_indices.is_empty()
                    && self.radio_stations[receiver_station_index]
                        .receiver_collision_states
                        .is_none(),
            ));
            self.radio_stations[receiver_station_index]
                .audible_senders
                .push(station_index);
        }
        self.radio_stations[station_index].receiver_collision_states =
            Some(station_reception_states);
        (
            Some(
                now + Duration::from_micros(
                    frame_bits * 1_000_000 / self.radio_field_config.rate.0,
                ),
            ),
            None,
        )
    }

    fn schedule_backoff(
        &mut self,
        now: Instant,
        station_index: usize,
        attempt_count: u32,
    ) -> Option<Instant> {
        let radio_station = &mut self.radio_stations[station_index];
        radio_station.attempt_count = attempt_count;
        (!radio_station.transmit_queue.is_empty())
            .then(|| now + sample_jitter(&mut self.rng, BACKOFF_SLOT_TIME * (1 << attempt_count)))
    }
}

impl RadioStation {
    fn choose_next_waypoint(
        &mut self,
        radio_field_config: &RadioFieldConfig,
        waypoint_departure_at: Instant,
    ) {
        self.departure_position = self.waypoint_position;
        self.movement_starts_at = waypoint_departure_at;
        self.waypoint_arrival_at = Instant::NEVER;
        if radio_field_config.speed > 0.0 {
            self.waypoint_position = (
                self.rng.random::<f64>() * radio_field_config.side,
                self.rng.random::<f64>() * radio_field_config.side,
            );
            let distance_metres = (self.waypoint_position.0 - self.departure_position.0)
                .hypot(self.waypoint_position.1 - self.departure_position.1);
            self.waypoint_arrival_at = waypoint_departure_at
                + Duration::from_secs_f64(
                    (distance_metres / radio_field_config.speed).clamp(0.001, 1e9),
                );
        }
    }
}
